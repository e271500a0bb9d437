"""The ways in which a simulation refuses or warns."""


class TermLimitError(RuntimeError):
    """The state, or the work to read it, has outgrown what the device allows."""


class PostselectionError(ValueError):
    """A post-selected outcome has zero probability, to double precision."""


class PrecisionError(ArithmeticError):
    """Rounding has left no reliable digit in a result."""


class PrecisionWarning(UserWarning):
    """Rounding may have left fewer than six reliable digits in a result."""


class UnresolvedOutcomeError(PostselectionError, PrecisionError):
    """An outcome that may be possible, but whose probability is lost in rounding or in a cut."""


class NoSteadyState(ValueError):
    """An evolution for an infinite time has no limit. The argument says why."""

    def __str__(self) -> str:
        return (
            f"Lindblad: t=np.inf needs a steady state, but there is no steady state here: "
            f"{self.args[0]}. Damp every wire, with loss above gain, or use a finite t."
        )


def no_derivative() -> ValueError:
    """Return the error for differentiating a steady state that is not unique."""
    return ValueError(
        "Lindblad: t=np.inf has no derivative here: there are several steady states, and a change "
        "of a trained parameter would turn one into another. Use a finite t, or start from a value "
        "at which the steady state is unique."
    )
