"""Labels for the engine's own wires, which cannot collide with a user's.

A wire or a variable is named by any hashable value. The user's wires keep their own labels, and the
engine wraps its own in the classes here. Pickles refer to these classes and to their fields.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

Label = Hashable
Labels = tuple[Label, ...]


@dataclass(frozen=True, slots=True)
class Bra:
    """The bra-side copy of a qubit or variable in a density operator."""

    label: Label


@dataclass(frozen=True, slots=True)
class Hidden:
    """A variable of the environment, a measurement record or a generating variable."""

    key: Hashable


@dataclass(frozen=True, slots=True)
class Click(Hidden):
    """A measured mode of which only one thing is read: whether it has any photon."""


@dataclass(frozen=True, slots=True)
class Count(Hidden):
    """The number of clicks of one jump operator, of which only the mean is known.

    All the counts of one evolution share a `key`, and one wire, `Count(key)`. This count's mean is
    stored in the coherence between that wire's levels 0 and `level`.
    """

    level: int = 1


def bras(labels: Iterable[Label]) -> Labels:
    """Return the bra-side copy of each label."""
    return tuple(Bra(label) for label in labels)


def both_sides(labels: Labels) -> Labels:
    """Return the labels, followed by their bra-side copies."""
    return labels + bras(labels)


def without(labels: Iterable[Label], removed: Iterable[Label]) -> Labels:
    """Return the labels that are not among `removed`, in their order."""
    gone = set(removed)
    return tuple(label for label in labels if label not in gone)


def unused(wanted: Labels, taken: Iterable[Label]) -> Labels:
    """Labels for new hidden variables: those that are `wanted`, unless they are `taken` already.

    An environment is never addressed again once it has been traced, so any unused label will do.
    Choosing it from the state lets one instruction act on that state any number of times.
    """
    in_use = set(taken)
    chosen = []
    for label in wanted:
        candidate, repeat = label, 0
        while candidate in in_use:
            repeat += 1
            candidate = Hidden((label, "repeat", repeat))
        in_use.add(candidate)
        chosen.append(candidate)
    return tuple(chosen)


def all_different(labels: Labels) -> Labels:
    """The labels of a state that has just gained or renamed some, checked for a repeat.

    Two variables with one label would be read as one, and give a wrong number without any sign.
    """
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise RuntimeError(
            f"Internal error: two parts of one state have the label {repeated!r}. This is a fault "
            "in pennylane-hlcog, and not in the circuit. Please report it."
        )
    return labels


def ket_side(labels: Iterable[Label]) -> Labels:
    """Return the labels that are not bra-side copies."""
    return tuple(label for label in labels if not isinstance(label, Bra))


def mode_name(label: Label) -> str:
    """Return the words by which a message refers to a mode."""
    label = label.label if isinstance(label, Bra) else label
    return "a measured or environment mode" if isinstance(label, Hidden) else f"mode {label!r}"


def abbreviated_labels(labels: Labels, most: int = 6) -> str:
    """Write a list of labels for a message, leaving out the middle if there are over `most`."""
    if len(labels) <= most:
        return str(list(labels))
    return f"[{labels[0]!r}, {labels[1]!r}, ..., {labels[-1]!r}] ({len(labels)} in all)"
