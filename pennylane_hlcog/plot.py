"""Pictures of a `HybridState`. Each function returns matplotlib's `(fig, ax)`.

Ranges and grids are chosen from the state, finely enough for its fringes.
"""

import warnings
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .lcog import xp
from .lcog.readout import phase_space
from .lcog.readout.number_basis import probabilities
from .lcog.readout.rounding import checked_entries
from .lcog.sampling import extent
from .lcog.state.density import qubit_block
from .measurements import checked_cutoff, grid
from .ops.base import WiresLike
from .optional import optional
from .states.hybrid_state import HybridState

__all__ = ["blocks", "fock", "husimi", "marginal", "wigner"]

# All of these are set by eye. They change how a picture looks and how long it takes, but no value.
# The most qubits whose blocks still make a legible grid.
_MAX_BLOCK_QUBITS = 3
# The points along each axis of a picture of phase space, and in a marginal.
_FEWEST_POINTS = 161
_MOST_POINTS = 1201
_MOST_ON_A_LINE = 200_001
# A state that spans Δp has fringes in x with a period of about 2π/Δp, at hbar = 1. This many points
# for each unit of ΔxΔp put five in each fringe.
_POINTS_PER_AREA = 0.8
# A grid may be this many times too coarse, which leaves two points in a fringe, before it warns.
_COARSEST = 2.5
# The Husimi function is as smooth as the vacuum, and spreads that much further than the state.
_HUSIMI_POINTS_PER_UNIT = 10
_HUSIMI_MARGIN = 1.5
# The probability that a histogram of photon numbers may leave out.
_UNSHOWN = 1e-4
# Past this many photon numbers, a filled outline replaces the bars.
_MOST_BARS = 200


def _mode(owner: str, state: HybridState, wire: WiresLike) -> Any:
    """The mode to draw, checked. A state's only mode need not be named."""
    if not isinstance(state, HybridState):
        raise TypeError(
            f"plot.{owner}: state must be a HybridState, received {type(state).__name__}. Return "
            "qml.state() from a QNode that has a mode."
        )
    if wire is None and len(state.modes) != 1:
        raise ValueError(
            f"plot.{owner}: wire must name one of the modes {list(state.modes)}, received None. "
            "Pass wire=..."
        )
    return state._mode(owner, state.modes[0] if wire is None else wire)


def _axes(ax: Any, rows: int = 1, **options: Any) -> tuple[Any, Any]:
    """The user's axes with their figure, or a new figure with a square grid of axes."""
    if ax is not None:
        return np.ravel(ax)[0].figure, ax
    pyplot = optional("matplotlib.pyplot", "hlcog.plot", "plot")
    return pyplot.subplots(rows, rows, layout="constrained", **options)


def _points(state: HybridState, mode: Any, phi: float, most: int, given: Any = None) -> np.ndarray:
    """A grid in one quadrature. Fringes are as fine as the other quadrature is wide."""
    if given is not None:
        return grid("plot", "the grid", given)
    constant_state = state._state.map_arrays(xp.detach)
    low, high = extent.quadrature_range(constant_state, mode, phi)
    conjugate_low, conjugate_high = extent.quadrature_range(constant_state, mode, phi + np.pi / 2)
    wanted = int((high - low) * (conjugate_high - conjugate_low) * _POINTS_PER_AREA)
    if wanted > _COARSEST * most:
        warnings.warn(
            f"This state may have fringes that need {wanted:,} points, and the plot has {most:,}. "
            "Pass a grid on a smaller range to resolve them.",
            stacklevel=3,
        )
    # An odd count puts a point at the centre, where a cat has its central fringe.
    count = int(np.clip(wanted, _FEWEST_POINTS, most)) | 1
    return np.linspace(low, high, count) * state.hbar**0.5


def _mesh(
    ax: Any, x: np.ndarray, p: np.ndarray, values: np.ndarray, peak: float, unit: float
) -> Any:
    """Draw values (len(p), len(x)) on a colour scale from −peak to peak, with lengths in `unit`."""
    x, p, values, peak = x / unit, p / unit, values * unit**2, peak * unit**2
    mesh = ax.pcolormesh(
        x, p, values, cmap="RdBu_r", vmin=-peak, vmax=peak, shading="gouraud", rasterized=True
    )
    if 1 / 3 < np.ptp(x) / max(np.ptp(p), 1e-300) < 3:
        ax.set_aspect("equal")
    return mesh


class _Plane(NamedTuple):
    """The coordinates of a picture are x and p over `unit`. Densities are per their own area."""

    unit: float
    labels: tuple[str, str]
    arguments: str

    def in_quadratures(self, given: Any) -> Any:
        return None if given is None else grid("plot", "the grid", given) * self.unit


def _plane(owner: str, state: HybridState, plane: str) -> _Plane:
    """The coordinates that the user's `plane` names."""
    if plane == "xp":
        return _Plane(1.0, ("x", "p"), f"(x, p), ħ = {state.hbar:g}")
    if plane == "alpha":
        return _Plane((2 * state.hbar) ** 0.5, ("Re α", "Im α"), "(α)")
    raise ValueError(
        f'plot.{owner}: plane must be "xp" or "alpha", received {plane!r}. Pass "alpha" for the '
        "axes Re α and Im α."
    )


def wigner(
    state: HybridState,
    wire: WiresLike = None,
    x: Any = None,
    p: Any = None,
    *,
    ax: Any = None,
    plane: str = "xp",
) -> tuple[Any, Any]:
    """One mode's Wigner function W(x, p): red where it is positive, and blue where negative.

    With `plane="alpha"` the axes, and any `x` and `p`, are the parts of α = (x + ip)/√(2ħ). The
    function is then W(α), which lies between ±2/π.

    Examples:
        >>> fig, ax = hlcog.plot.wigner(run(lambda: hlcog.CatState(2.0, 0.0, 1, wires="m")))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('x', 'p')
        >>> fig, ax = hlcog.plot.wigner(run(lambda: hlcog.FockState(1, "m")), plane="alpha")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('Re α', 'Im α')
    """
    mode = _mode("wigner", state, wire)
    coordinates = _plane("wigner", state, plane)
    x, p = coordinates.in_quadratures(x), coordinates.in_quadratures(p)
    x = _points(state, mode, 0.0, _MOST_POINTS, x)
    p = _points(state, mode, np.pi / 2, _MOST_POINTS, p)
    values = xp.detach(state.wigner([mode], x, p))
    fig, ax = _axes(ax)
    fig.colorbar(
        _mesh(ax, x, p, values, np.abs(values).max(), coordinates.unit),
        ax=ax,
        label=f"W{coordinates.arguments}",
        shrink=0.8,
    )
    ax.set(xlabel=coordinates.labels[0], ylabel=coordinates.labels[1])
    return fig, ax


def husimi(
    state: HybridState,
    wire: WiresLike = None,
    x: Any = None,
    p: Any = None,
    *,
    ax: Any = None,
    plane: str = "xp",
) -> tuple[Any, Any]:
    """One mode's Husimi function Q(x, p), which is never negative and has no fringes.

    `plane` is as in `wigner`.

    Examples:
        >>> fig, ax = hlcog.plot.husimi(run(lambda: hlcog.FockState(3, wires="m")))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('x', 'p')
    """
    mode, grids = _mode("husimi", state, wire), []
    coordinates = _plane("husimi", state, plane)
    for phi, given in (
        (0.0, coordinates.in_quadratures(x)),
        (np.pi / 2, coordinates.in_quadratures(p)),
    ):
        low, high = extent.quadrature_range(state._state.map_arrays(xp.detach), mode, phi)
        count = int(np.clip(_HUSIMI_POINTS_PER_UNIT * (high - low), _FEWEST_POINTS, _MOST_POINTS))
        low, high = low - _HUSIMI_MARGIN, high + _HUSIMI_MARGIN
        chosen = np.linspace(low, high, count) * state.hbar**0.5
        grids.append(chosen if given is None else given)
    values = xp.detach(state.husimi([mode], *grids))
    fig, ax = _axes(ax)
    mesh = _mesh(ax, grids[0], grids[1], values, values.max(), coordinates.unit)
    mesh.set(cmap="Reds", clim=(0, values.max() * coordinates.unit**2))
    fig.colorbar(mesh, ax=ax, label=f"Q{coordinates.arguments}", shrink=0.8)
    ax.set(xlabel=coordinates.labels[0], ylabel=coordinates.labels[1])
    return fig, ax


def blocks(
    state: HybridState,
    wire: WiresLike = None,
    x: Any = None,
    p: Any = None,
    *,
    ax: Any = None,
    plane: str = "xp",
) -> tuple[Any, Any]:
    """The grid of one mode's Wigner functions in the qubit blocks <j|ρ|k>, on one colour scale.

    An off-diagonal block's is complex: its real part is shown above the diagonal, and its
    imaginary part below. `ax` is a square array of axes, and `plane` is as in `wigner`.

    Examples:
        >>> gates = lambda: (qml.H("q"), hlcog.ConditionalDisplacement(2.0, 0.0, ["q", "m"]))
        >>> fig, ax = hlcog.plot.blocks(run(gates))
        >>> ax[0, 1].get_title()
        'Re ⟨0|ρ|1⟩'
    """
    mode, count = _mode("blocks", state, wire), len(state.qubits)
    if count > _MAX_BLOCK_QUBITS or (ax is not None and np.size(ax) != 4**count):
        raise ValueError(
            f"plot.blocks takes at most {_MAX_BLOCK_QUBITS} qubits, and one axis for each of their "
            f"blocks, received {count} qubits and {4**count} blocks. Use state.reduced(wires)."
        )
    coordinates = _plane("blocks", state, plane)
    x = _points(state, mode, 0.0, _MOST_POINTS // 2, coordinates.in_quadratures(x))
    p = _points(state, mode, np.pi / 2, _MOST_POINTS // 2, coordinates.in_quadratures(p))
    strings, unit = list(product((0, 1), repeat=count)), state.hbar**0.5
    density, panels = state._blocks.map_arrays(xp.detach), {}
    for j, k in product(strings, repeat=2):
        block = qubit_block(density, state.qubits, j + k)
        if j > k:
            # `wigner` gives the real part, and that of −iρ is the imaginary part of ρ.
            block = block.with_register(
                block.register.with_amplitudes(-1j * block.register.amplitudes)
            )
        values = phase_space.wigner(block, mode, x / unit, p / unit)[0]
        panels[j, k] = values * np.exp(density.log_scale[0]) / state.hbar
    size = 1.5 + 2.4 * len(strings)
    fig, ax = _axes(
        ax, len(strings), squeeze=False, sharex=True, sharey=True, figsize=(size, 0.8 * size)
    )
    peak = max(np.abs(values).max() for values in panels.values())
    for panel, ((j, k), values) in zip(np.ravel(ax), panels.items(), strict=True):
        mesh = _mesh(panel, x, p, values, peak, coordinates.unit)
        name = f"⟨{''.join(map(str, j))}|ρ|{''.join(map(str, k))}⟩"
        panel.set(title=name if j == k else f"{'Re' if j < k else 'Im'} {name}")
        # Only the bottom row and the left column are labelled.
        panel.set(xlabel=coordinates.labels[0] if j == strings[-1] else "")
        panel.set(ylabel=coordinates.labels[1] if k == strings[0] else "")
    fig.colorbar(mesh, ax=list(np.ravel(ax)), label=f"W{coordinates.arguments}", shrink=0.8)
    return fig, ax


def marginal(
    state: HybridState, wire: WiresLike = None, x: Any = None, phi: float = 0.0, *, ax: Any = None
) -> tuple[Any, Any]:
    """The probability density of one mode's x cos φ + p sin φ.

    Examples:
        >>> fig, ax = hlcog.plot.marginal(run(lambda: hlcog.FockState(3, wires=0)))
        >>> x, density = ax.lines[0].get_data()
        >>> print(f"{np.trapezoid(density, x):.3f}")
        1.000
    """
    mode = _mode("marginal", state, wire)
    points = _points(state, mode, phi, _MOST_ON_A_LINE, x)
    if x is None:
        points = np.linspace(points[0], points[-1], min(3 * len(points), _MOST_ON_A_LINE))
    fig, ax = _axes(ax)
    ax.plot(points, xp.detach(state.marginal([mode], points, phi)))
    name = {0.0: "x", np.pi / 2: "p"}.get(float(phi), f"x cos φ + p sin φ, φ = {phi:.3g}")
    ax.set(xlabel=name, ylabel="probability density")
    return fig, ax


def fock(
    state: HybridState, wire: WiresLike = None, cutoff: int | None = None, *, ax: Any = None
) -> tuple[Any, Any]:
    """One mode's photon-number probabilities; by default, all but 1e-4 of them.

    Examples:
        >>> fig, ax = hlcog.plot.fock(run(lambda: hlcog.FockState(3, wires=0)))
        >>> print([round(float(bar.get_height()), 6) for bar in ax.patches][:4])
        [0.0, 0.0, 0.0, 1.0]
    """
    mode = _mode("fock", state, wire)
    constant_state = state._state.map_arrays(xp.detach)

    def up_to(levels: int) -> np.ndarray:
        def entries(copy: Any) -> np.ndarray:
            return probabilities(copy, (), (mode,), levels)[0, 0] * np.exp(
                constant_state.log_scale[0]
            )

        with constant_state.limits.naming("plot.fock"):
            return np.maximum(checked_entries(entries, constant_state), 0)

    if cutoff is None:
        heights = up_to(extent.likely_photons(constant_state, mode))
        while heights.sum() < 1 - _UNSHOWN:
            heights = up_to(3 * len(heights) // 2)
        heights = heights[: heights.cumsum().searchsorted(1 - _UNSHOWN) + 2]
    else:
        heights = up_to(checked_cutoff("plot.fock", cutoff))
    fig, ax = _axes(ax)
    levels = np.arange(len(heights))
    if len(heights) <= _MOST_BARS:
        ax.bar(levels, heights)
    else:
        ax.fill_between(levels, heights, step="mid")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="photon number", ylabel="probability")
    return fig, ax
