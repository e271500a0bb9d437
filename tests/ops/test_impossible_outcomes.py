"""An outcome that only a solver's noise allows is refused, and weak light is still answered."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, N, X
from helpers import assert_close, run

import pennylane_hlcog as hlcog

KERR = 0.1 * N("m") @ N("m")
ONE = qml.Identity("m")
EXCHANGE = C("b") @ A("m") + C("m") @ A("b")
TILTED = 0.6 * qml.X("q") + 0.8 * qml.Z("q")
TILTED_LOWERING = 0.6 * qml.Z("q") - 0.8 * qml.X("q") + 1j * qml.Y("q")
SHIFTED = A("m") - 0.7 * ONE
COLLECTIVE = 0.3 * A("m") + 0.71 * A("b")


def from_coherent(H, jumps, t=np.inf):
    return lambda: (hlcog.CoherentState(1.0, 0.0, "m"), hlcog.Lindblad(H, jumps, t))


def ground(H):
    return lambda: hlcog.GroundState(H)


EMPTY_CAVITIES = {
    "kerr": from_coherent(KERR, [A("m")]),
    "linear": from_coherent(N("m"), [A("m")]),
    "through a qubit": from_coherent(DOWN("q") @ C("m") + UP("q") @ A("m"), [A("m")]),
    "through a cavity": from_coherent(EXCHANGE, [A("b")]),
    "dispersive": from_coherent(N("m") @ qml.Z("q"), [A("m")]),
    "by interference": lambda: hlcog.Lindblad(
        0.3 * X("m") + 0.37 * N("m") + 0.7 * EXCHANGE, [A("m")], np.inf
    ),
    "ground": ground(N("m") + KERR),
}


@pytest.mark.parametrize(
    "click", [lambda: hlcog.Jump(A("m")), lambda: hlcog.measure_fock("m", postselect=1)]
)
@pytest.mark.parametrize("name", EMPTY_CAVITIES)
def test_an_empty_cavity_cannot_click(name, click):
    with pytest.raises(hlcog.PostselectionError):
        run(lambda: (EMPTY_CAVITIES[name](), click(), qml.expval(N("m")))[-1])


@pytest.mark.parametrize("name", ["kerr", "linear", "through a cavity"])
def test_the_moments_of_an_empty_cavity_are_zero_and_so_have_no_ratio(name):
    moments = N("m"), C("m") @ C("m") @ A("m") @ A("m")
    assert run(lambda: (EMPTY_CAVITIES[name](), [qml.expval(m) for m in moments])[-1]) == [0, 0]


@pytest.mark.parametrize(
    ("prepare", "jump"),
    [
        (from_coherent(None, [COLLECTIVE]), COLLECTIVE),
        (from_coherent(0.3 * X("m"), [A("m")]), A("m") + 0.6j * ONE),
        (lambda: hlcog.Lindblad(1e5 * TILTED, [TILTED_LOWERING], np.inf), TILTED_LOWERING),
        (lambda: hlcog.Lindblad(1e5 * TILTED, [TILTED_LOWERING], 100.0), TILTED_LOWERING),
        (ground(N("m") + 0.7 * X("m")), A("m") + 0.7 * ONE),
        (ground((C("m") + 0.4 * A("m")) @ (A("m") + 0.4 * C("m"))), A("m") + 0.4 * C("m")),
        (ground((C("m") - 0.7 * ONE) @ (ONE + N("m")) @ SHIFTED), SHIFTED),
    ],
)
def test_a_dark_state_cannot_click(prepare, jump):
    with pytest.raises(hlcog.PostselectionError):
        run(lambda: (prepare(), hlcog.Jump(jump), hlcog.postselection_probability())[-1])


def test_what_is_still_fading_beside_an_idle_coherence_cannot_click():
    """Level 2 empties slowly through level 3, and level 1 keeps its coherence with level 0."""
    levels = np.eye(4)
    H = hlcog.FockOperator(
        0.3 * (np.outer(levels[2], levels[3]) + np.outer(levels[3], levels[2])), "m"
    )
    decay = hlcog.FockOperator(np.outer(levels[0], levels[3]), "m")

    def circuit():
        hlcog.FockStateVector([0.6, 0.48, 0.64], "m")
        hlcog.Lindblad(H, [decay], np.inf)
        hlcog.Jump(decay)
        return qml.expval(N("m"))

    with pytest.raises(hlcog.PostselectionError):
        run(circuit)


@pytest.mark.parametrize("force", [1e-6, 1e-12, 1e-25])
def test_a_weakly_driven_kerr_cavity_has_its_antibunching(force):
    """To lowest order, <n> = F²/|0.1 − i/2|² and g² = |0.1 − i/2|²/|0.2 − i/2|²."""

    def circuit():
        from_coherent(KERR + force * X("m"), [A("m")])()
        hlcog.Jump(A("m"))
        hlcog.Jump(A("m"))
        return hlcog.postselection_probability()

    assert_close(run(circuit) / (force**2 / 0.26) ** 2, 0.26 / 0.29, 1e-9)


@pytest.mark.parametrize(("H", "t"), [(KERR, 60.0), (N("m"), 60.0)])
def test_light_that_has_only_decayed_can_click(H, t):
    def circuit():
        from_coherent(H, [A("m")], t)()
        hlcog.Jump(A("m"))
        return hlcog.postselection_probability()

    assert_close(run(circuit) * np.exp(t), 1.0, 1e-9)


def test_a_cascade_of_equal_cavities_empties():
    count = 14
    hops = (C(j) @ A(k) - C(k) @ A(j) for j in range(count) for k in range(j + 1, count))
    H, output = 0.5j * qml.sum(*hops), qml.sum(*map(A, range(count)))

    def circuit():
        hlcog.CoherentState(1.0, 0.0, 0)
        hlcog.Lindblad(H, [output], np.inf)
        return qml.expval(X(count - 1))

    assert_close(run(circuit), 0.0, 1e-12)


@pytest.mark.parametrize(
    "click", [lambda: hlcog.Jump(A("b")), lambda: hlcog.measure_fock("b", postselect=1)]
)
def test_weak_light_is_not_the_rounding_of_another_member_of_its_batch(click):
    amplitudes = np.array([1e-12, 1e3])

    def circuit():
        hlcog.CoherentState(amplitudes, 0.0, "m")
        hlcog.Beamsplitter(1e-3, 0.0, ["m", "b"])
        click()
        return qml.expval(N("m"))

    assert_close(run(circuit) / (amplitudes * np.cos(1e-3)) ** 2, np.ones(2), 1e-6)


@pytest.mark.parametrize("t", [80.0, np.array([1.0, 50.0, 100.0])])
def test_light_that_has_decayed_below_its_first_rounding_still_clicks(t):
    def circuit():
        from_coherent(EXCHANGE, [A("m"), A("b")], t)()
        hlcog.Jump(A("m"))
        return hlcog.postselection_probability()

    assert_close(run(circuit) / (np.exp(-t) * np.cos(t) ** 2), np.ones(np.shape(t)), 1e-9)
