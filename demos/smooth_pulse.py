"""Optimise smooth pulses on a qubit and a cavity, to make one photon under decoherence."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

import pennylane_hlcog as hlcog

device = qml.device("hlcog.hybrid", tol=1e-6)
CHI, DURATION = -2 * np.pi * 2.2, 0.6  # in radians per microsecond, and microseconds
QUBIT_DECAY, QUBIT_DEPHASING, CAVITY_DECAY = 1 / 50, 1 / 100, 1 / 500
UNIT = 10.0  # of the controls, so that the optimiser's first steps have a sensible size


def pulses(knots):
    H = CHI * (qml.Projector([1], "q") @ hlcog.NumberOperator("m"))
    for control in (qml.X("q"), qml.Y("q"), hlcog.QuadX("m"), hlcog.QuadP("m")):
        H = H + hlcog.spline(DURATION) * control
    jumps = [
        QUBIT_DECAY**0.5 * hlcog.QubitLowering("q"),
        QUBIT_DEPHASING**0.5 * qml.Z("q"),
        CAVITY_DECAY**0.5 * hlcog.AnnihilationOp("m"),
    ]
    hlcog.Lindblad(H, jumps, DURATION, knots)


@qml.qnode(device)
def one_photon(knots):
    pulses(knots)
    return qml.expval(hlcog.FockStateProjector([1], "m"))


@qml.qnode(device)
def state(knots):
    pulses(knots)
    return qml.state()


def with_quiet_ends(inner):
    ends = np.zeros((4, 1))
    return qml.math.concatenate([ends, UNIT * inner.reshape(4, -1), ends], 1)


def envelopes(knots):
    return CubicSpline(np.linspace(0, DURATION, knots.shape[1]), knots.T, bc_type="natural")


def by_matrices(knots, levels=20):
    """The same probability, from dense matrices with a cutoff."""
    a = np.kron(np.eye(2), np.diag(np.sqrt(np.arange(1, levels)), 1))
    down, envelope = np.kron(np.eye(2, k=1), np.eye(levels)), envelopes(knots)
    controls = np.array([x for b in (down, a) for x in (b + b.T, 1j * (b.T - b))])
    z = np.eye(2 * levels) - 2 * down.T @ down
    jumps = [QUBIT_DECAY**0.5 * down, QUBIT_DEPHASING**0.5 * z, CAVITY_DECAY**0.5 * a]
    drift = -1j * CHI * down.T @ down @ a.T @ a - 0.5 * sum(L.T @ L for L in jumps)

    def change(t, flat):
        rho = flat.reshape(a.shape)
        half = (drift - 1j * np.tensordot(envelope(t), controls, 1)) @ rho
        return (half + half.conj().T + sum(L @ rho @ L.T for L in jumps)).ravel()

    start = np.eye(a.size, 1, dtype=complex).ravel()
    end = solve_ivp(change, (0, DURATION), start, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
    return end.reshape(a.shape).diagonal()[1::levels].sum().real


def main(count=8, steps=40, figure="smooth_pulse.png"):
    gradient = qml.grad(lambda inner: 1 - one_photon(with_quiet_ends(inner)))

    def cost_and_slope(inner):
        slope = gradient(qml.numpy.array(inner))
        return float(gradient.forward), slope

    first = np.random.default_rng(1).normal(0, 0.4, 4 * count)
    bounds, options = [(-2.5, 2.5)] * len(first), {"maxiter": steps}
    knots = with_quiet_ends(
        minimize(cost_and_slope, first, jac=True, bounds=bounds, options=options).x
    )
    found, expected = one_photon(knots), by_matrices(knots)
    print(f"one photon with probability {found:.6f} (dense matrices: {expected:.6f})")

    fig, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    times = np.linspace(0, DURATION, 300)
    left.plot(
        times,
        envelopes(knots)(times) / (2 * np.pi),
        label=["qubit X", "qubit Y", "cavity x", "cavity p"],
    )
    left.set(xlabel="time (µs)", ylabel="drive (MHz)")
    left.legend()
    hlcog.plot.wigner(state(knots), ax=right)
    right.set_title(f"One photon, with probability {found:.3f}")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return found, expected


if __name__ == "__main__":
    main()
