"""What the plots show, and the ranges that they choose."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest
from circuits import state_after
from helpers import assert_close, run
from scipy import stats

import pennylane_hlcog as hlcog


def cells(ax):
    """The values of a mesh, and the area of each cell."""
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    return np.asarray(mesh.get_array()), np.prod(corners[1, 1] - corners[0, 0])


@pytest.mark.parametrize(
    "gates",
    [
        lambda: hlcog.CatState(8.0, 0.6, 1, wires=0),
        lambda: hlcog.CoherentState(300.0, 1.0, wires=0),
        lambda: hlcog.SqueezedState(2.5, 0.0, wires=0),
        lambda: hlcog.GKPState(0.0, 0.0, 0.1, wires=0),
        lambda: hlcog.FockState(7, wires=0),
    ],
)
def test_the_wigner_grid_holds_the_state_and_its_fringes(gates):
    _, ax = hlcog.plot.wigner(state_after(gates))
    values, area = cells(ax)
    assert_close((values.sum() * area, 4 * np.pi * (values**2).sum() * area), (1, 1), 2e-3)
    assert ax.collections[0].norm(0) == 0.5


def test_blocks_have_the_qubits_density_matrix_as_their_integrals():
    state = state_after(
        lambda: (qml.Rot(0, 1.0, 0.4, "q"), hlcog.ConditionalDisplacement(0.5, 0, ["q", 0]))
    )
    _, axes = hlcog.plot.blocks(state)
    integrals = [values.sum() * area for values, area in map(cells, axes.flat)]
    lower = np.sin(1) / 2 * np.exp(-0.5 + 0.4j)
    assert_close(integrals, [np.cos(0.5) ** 2, lower.real, lower.imag, np.sin(0.5) ** 2], 1e-3)


def test_marginal_and_fock_on_given_axes():
    state = state_after(
        lambda: (hlcog.CoherentState(3.0, np.pi / 2, "a"), hlcog.Discard(wires="b"))
    )
    fig, (left, right) = plt.subplots(1, 2)
    assert hlcog.plot.marginal(state, "a", phi=np.pi / 2, ax=left) == (fig, left)
    p, density = left.lines[0].get_data()
    assert_close(density, stats.norm.pdf(p, 6))
    hlcog.plot.fock(state, "a", ax=right)
    heights = np.array([bar.get_height() for bar in right.patches])
    assert_close(heights, stats.poisson.pmf(np.arange(len(heights)), 9))
    assert heights.sum() > 0.9999
    with pytest.raises(ValueError, match="wire must name one of the modes"):
        hlcog.plot.wigner(state)


def test_the_notebook_summary_escapes_labels():
    html = state_after(lambda: hlcog.CatState(1.0, 0.0, 0, wires="<m>"))._repr_html_()
    assert "&lt;m&gt;" in html
    assert "<th>num_terms</th><td>4</td>" in html


@pytest.mark.parametrize(("name", "peak"), [("wigner", 2), ("husimi", 1), ("blocks", 2)])
@pytest.mark.parametrize("given", [None, np.linspace(-4, 4, 161)])
def test_the_plane_of_alpha(name, peak, given):
    state = run(lambda: (hlcog.CoherentState(5**0.5, np.arctan(2), "m"), qml.state())[1], hbar=0.3)
    _, ax = getattr(hlcog.plot, name)(state, x=given, p=given, plane="alpha")
    (mesh,) = np.ravel(ax)[0].collections
    alphas = np.asarray(mesh.get_coordinates()) @ [1, 1j]
    expected = peak / np.pi * np.exp(-peak * abs(alphas - (1 + 2j)) ** 2)
    assert_close(np.asarray(mesh.get_array()), expected)
    assert expected.max() > 0.99 * peak / np.pi
    assert np.ravel(ax)[0].get_xlabel() == "Re α"
    with pytest.raises(ValueError, match='"xp" or "alpha"'):
        getattr(hlcog.plot, name)(state, plane="beta")
