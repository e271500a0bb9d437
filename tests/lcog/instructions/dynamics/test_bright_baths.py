"""Split evolutions in baths that shift the qubits' levels far, where a long step would alias.

Identical modes with equal couplings act as one collective mode b = Σ a/√M. The reference follows
that mode in a frame that moves with its classical amplitude. The device is not told so.
"""

from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
import pytest
from dense import Dense, N, P, X
from helpers import assert_close, differences, qnode, run
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse import csr_array

import pennylane_hlcog as hlcog

# The summed worst cases of many steps may warn. These tests compare them with the true error.
pytestmark = pytest.mark.filterwarnings("ignore::pennylane_hlcog.PrecisionWarning")
MODES = 8


@dataclass(frozen=True)
class Bath:
    """H = Δ cos(νt) Σ X + Σ (ω n + F x + g S B), where S is the sum of the qubits' Z."""

    tunnelling: float = 0.082
    frequency: float = 0.03
    coupling: float = 0.051
    time: float = 4.4
    alpha: complex = 21.0
    operator: type = X
    force: float = 0.0
    carrier: float = 0.0
    squeezing: float = 0.0
    qubits: tuple = ("q",)
    levels: int = 50

    def on_qubits(self, pauli):
        return qml.dot(np.ones(len(self.qubits)), [pauli(q) for q in self.qubits])

    def on_modes(self, operator):
        return qml.dot(np.ones(MODES), [operator(m) for m in range(MODES)])

    def prepare(self):
        for m in range(MODES):
            hlcog.Squeezing(self.squeezing, 0.0, m)
            hlcog.Displacement(abs(self.alpha), np.angle(self.alpha), m)

    def evolve(self):
        H = self.on_modes(N) * self.frequency + self.on_modes(X) * self.force
        H = H + (self.on_qubits(qml.Z) @ self.on_modes(self.operator)) * self.coupling
        flips = self.on_qubits(qml.X) * self.tunnelling
        if self.carrier:
            hlcog.Schrodinger(H + (lambda p, t: np.cos(p * t)) * flips, self.time, [self.carrier])
        else:
            qml.evolve(H + flips, self.time)

    def exact(self, start=None):
        """The qubits' density matrix. The columns of `start` are a mixture in the moving frame."""
        dense = Dense(**dict.fromkeys(self.qubits, 2), b=self.levels)
        flips, signs = (dense(self.on_qubits(pauli)) for pauli in (qml.X, qml.Z))
        lower = np.diag(np.sqrt(np.arange(1.0, self.levels)), 1)
        if start is None:
            start = expm(0.5 * self.squeezing * (lower @ lower - lower.T @ lower.T))[:, :1]
        b = dense.on("b", lower)
        flips, photons, signs, signed_b, signed_photons = (
            csr_array(matrix) for matrix in (flips, b.T @ b, signs, signs @ b, signs @ b.T @ b)
        )
        rest = -(MODES**0.5) * self.force / self.frequency

        def change(t, flat):
            kets = flat.reshape(dense.size, -1)
            beta = rest + (MODES**0.5 * self.alpha - rest) * np.exp(-1j * self.frequency * t)
            # In the frame, the coupling is shift + u* b + u b†, and n also keeps its b†b.
            if self.operator is N:
                shift, u, coupled = abs(beta) ** 2, beta, signed_photons @ kets
            else:
                u = MODES**0.5 * (1 if self.operator is X else 1j)
                shift, coupled = 2 * (np.conj(u) * beta).real, 0
            coupled += shift * (signs @ kets) + np.conj(u) * (signed_b @ kets)
            coupled += u * (signed_b.T @ kets)
            driven = self.tunnelling * np.cos(self.carrier * t) * (flips @ kets)
            total = driven + self.frequency * (photons @ kets) + self.coupling * coupled
            return -1j * total.ravel()

        kets = np.zeros((dense.size, start.shape[1]), complex)
        kets[: self.levels] = start
        solution = solve_ivp(change, (0, self.time), kets.ravel(), "DOP853", rtol=1e-8, atol=1e-9)
        kets = solution.y[:, -1].reshape(-1, self.levels, start.shape[1])
        assert np.linalg.norm(kets[:, -3:]) < 1e-3, "the reference needs more levels"
        return np.einsum("ink,jnk->ij", kets, kets.conj())

    def error_and_bound(self, tol=1e-3, prepare=None, exact=None):
        def circuit():
            (prepare or self.prepare)()
            self.evolve()
            return qml.state()

        state = run(circuit, tol=tol, form="gaussian")
        exact = self.exact() if exact is None else exact
        gap = state.reduced(list(self.qubits)).to_fock() - exact
        return 0.5 * np.abs(np.linalg.eigvalsh(gap)).sum(), state.error_bound

    def check(self, **options):
        error, bound = self.error_and_bound(**options)
        assert error <= bound < 0.1
        assert error < 3e-3


def population_difference(rho):
    return (rho[0, 0] - rho[1, 1]).real


def test_a_bright_bath_freezes_the_qubit():
    def circuit(bath):
        bath.prepare()
        bath.evolve()
        return qml.expval(qml.Z("q"))

    expected = population_difference(Bath().exact())
    assert_close(expected, 0.99999, 2e-5)
    assert_close(run(circuit, Bath(), tol=1e-3), expected, 1e-4)


def random_bath(seed):
    """The coupling is chosen so that the shift turns the qubit some tens of radians in all."""
    rng = np.random.default_rng(seed)
    time, size, radians = rng.uniform(2, 5), rng.uniform(8, 30), rng.uniform(20, 120)
    bath = Bath(
        tunnelling=rng.uniform(0.02, 0.2),
        frequency=10 ** rng.uniform(-2, 0),
        coupling=radians / (4 * MODES * size * time),
        time=time,
        alpha=size,
    )
    kinds = [
        {},
        {"operator": P, "alpha": 1j * size},
        {"operator": N, "coupling": radians / (2 * MODES * size**2 * time)},
        {"alpha": 1j * size, "frequency": rng.uniform(0.3, 2)},
        {"alpha": 0.0, "operator": P, "force": size / time},
        {"qubits": ("q", "r"), "coupling": bath.coupling / 2},
        {"carrier": radians / time * rng.choice([0.1, 0.5, 1])},
        {"squeezing": rng.uniform(-0.4, 0.4), "levels": 90},
    ]
    return replace(bath, **{"levels": 70, **kinds[seed % len(kinds)]})


@pytest.mark.parametrize("seed", range(8))
def test_the_error_stays_within_the_bound(seed):
    random_bath(seed).check()


# One step over the whole time turns this qubit by 4π, so it and two half steps both see no shift.
ALIASING = Bath(0.05, 1e-3, np.pi / (MODES * 40 * 2), time=2.0, alpha=40.0, levels=12)


def test_a_shift_of_whole_turns():
    ALIASING.check()


def test_a_cat_whose_mean_shift_is_zero():
    def prepare():
        hlcog.CatState(MODES * 40.0, 0.0, 0, wires=0)

    # The two coherent states are orthogonal, and each shifts the qubit as the whole bath did.
    exact = sum(replace(ALIASING, alpha=alpha).exact() for alpha in (40.0, -40.0)) / 2
    ALIASING.check(prepare=prepare, exact=exact)


@pytest.mark.parametrize("kind", ["squeezed", "thermal", "fock"])
def test_a_wide_bath_whose_mean_shift_is_zero(kind):
    """For modes that stand still, each value of their summed x is a qubit in a constant field."""
    bath = Bath(0.01, 0.0, 0.03, time=2.0, alpha=0.0)
    x = np.linspace(-400, 400, 4001)
    if kind == "fock":
        bath, x = replace(bath, coupling=0.5), x / 10
        one_mode = np.polynomial.hermite_e.hermeval(x, [0] * 6 + [1]) ** 2 * np.exp(-(x**2) / 2)
        chances = np.convolve(one_mode, np.exp(-(x**2) / (2 * (MODES - 1))), "same")
    else:
        chances = np.exp(-(x**2) / (2 * MODES * 401))

    def prepare():
        for m in range(MODES):
            if kind == "squeezed":
                hlcog.Squeezing(-0.5 * np.log(401), 0.0, m)
            elif kind == "thermal":
                hlcog.ThermalState(200.0, m)
            elif m == 0:
                hlcog.FockState(6, m)

    fields = bath.tunnelling * qml.X(0).matrix() + bath.coupling * np.multiply.outer(
        x, [[1, 0], [0, -1]]
    )
    kets = expm(-1j * bath.time * fields)[:, :, 0]
    exact = np.einsum("x,xi,xj->ij", chances / chances.sum(), kets, kets.conj())
    bath.check(prepare=prepare, exact=exact)


def test_each_member_of_a_batch_gets_its_own_steps():
    def circuit(alphas):
        for m in range(MODES):
            hlcog.CoherentState(alphas, 0.0, m)
        ALIASING.evolve()
        return qml.expval(qml.Z("q"))

    alphas = np.array([0.0, 40.0, 80.0])
    expected = [population_difference(replace(ALIASING, alpha=a).exact()) for a in alphas]
    assert_close(run(circuit, alphas, tol=1e-3), np.array(expected), 3e-4)


def test_the_slope_by_a_tunnelling_of_zero():
    bath = replace(ALIASING, alpha=30.0)

    def circuit(x):
        bath.prepare()
        replace(bath, tunnelling=x[0]).evolve()
        return qml.expval(qml.Y("q"))

    def exact(x):
        return -2 * replace(bath, tunnelling=x[0]).exact()[0, 1].imag

    slope = qml.grad(qnode(circuit, tol=1e-3))(qml.numpy.array([0.0]))
    assert_close(slope, differences(exact, np.zeros(1), 1e-2), 2e-3)


def test_a_shift_that_would_take_too_many_steps_is_refused():
    with pytest.raises(hlcog.TermLimitError, match="dimmer modes"):
        replace(Bath(), alpha=1e5).error_and_bound(exact=np.eye(2))
