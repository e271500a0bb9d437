"""How long, and how hard, to measure a qubit that decays while a bright cavity reads it.

A smooth pulse rings the cavity up, and the sign of its p then names the qubit's state. A short or
weak pulse leaves the two pointers overlapping. A long one gives the qubit time to decay, and a
strong one makes it decay faster. Times are in units of the cavity's lifetime, 1/κ.
"""

import autograd
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import erfc

import pennylane_hlcog as hlcog

CHI, RISE = 0.02, 0.5  # the dispersive shift, and the time that the pulse takes to rise
DECAY, CRITICAL = 1e-3, 2000.0  # 1/T1 in the dark, and the photons that double it
device = qml.device("hlcog.hybrid")


def ring_up(photons, t):
    """The drive that ends by holding this many photons."""
    return -0.5 * photons**0.5 * qml.math.expm1(-t / RISE)


def decay_rate(photons):
    return DECAY * (1 + photons / CRITICAL)


def read_out(length, photons):
    H = CHI * (qml.Z("q") @ hlcog.NumberOperator("m")) + ring_up * hlcog.QuadP("m")
    jumps = [hlcog.AnnihilationOp("m"), hlcog.QubitLowering("q") * decay_rate(photons) ** 0.5]
    hlcog.Lindblad(H, jumps, length, [photons])


@qml.qnode(device)
def named_ground(bit, length, photons):
    """The chance that p ends below zero, as it should for the ground state."""
    qml.BasisState(np.array([bit]), "q")
    read_out(length, photons)
    hlcog.measure_homodyne("m", np.pi / 2, window=(-np.inf, 0))
    return hlcog.postselection_probability()


def assignment_error(length, photons):
    return 0.5 * (named_ground(1, length, photons) + 1 - named_ground(0, length, photons))


@qml.qnode(device)
def state(length, photons):
    qml.Hadamard("q")
    read_out(length, photons)
    return qml.state()


def by_quadrature(length, photons):
    """The same error, from the classical field for each time at which the qubit may decay."""

    def field(z, start, begin, end):
        rise, z = 1 / RISE, 0.5 + 1j * CHI * z
        memory = np.exp(-z * (end - begin))
        late = (np.exp(-rise * end) - np.exp(-rise * begin) * memory) / (z - rise)
        return start * memory + 0.5 * photons**0.5 * ((1 - memory) / z - late)

    def below_zero(jump):
        return 0.5 * erfc(2**0.5 * field(1, field(-1, 0, 0, jump), jump, length).imag)

    rate = decay_rate(photons)
    decayed = quad(lambda s: rate * np.exp(-rate * s) * below_zero(s), 0, length, epsabs=1e-13)[0]
    return 0.5 * (decayed + np.exp(-rate * length) * below_zero(length) + 1 - below_zero(0))


def main(points=24, steps=20, figure="bright_readout.png"):
    def cost(logs):
        return qml.math.log(assignment_error(*qml.math.exp(logs)))

    options = {"maxiter": steps, "gtol": 1e-4}
    fit = minimize(autograd.value_and_grad(cost), np.log([4.0, 1500.0]), jac=True, options=options)
    (length, photons), found = np.exp(fit.x), np.exp(fit.fun)
    expected = by_quadrature(length, photons)
    print(f"best pulse: kappa t = {length:.2f} with {photons:,.0f} photons")
    print(f"assignment error {found:.8f} (by quadrature: {expected:.8f})")

    fig, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    lengths = np.geomspace(1, 12, points)
    for power in (photons / 10, photons, 10 * photons):
        left.loglog(lengths, assignment_error(lengths, power), label=f"{power:,.0f} photons")
    left.plot(length, found, "k*", markersize=11, label="found by gradient")
    left.set(xlabel="pulse length κt", ylabel="assignment error")
    left.legend()
    final = state(length, photons)
    p = np.linspace(-1, 1, 301) * (5 + final.cov("m")[1, 1] ** 0.5)
    right.semilogy(p, final.marginal("m", p, np.pi / 2))
    right.set(xlabel="p", ylabel="probability density", ylim=(1e-6, 1))
    right.set_title("Two pointers, bridged by the qubit's decay")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return found, expected


if __name__ == "__main__":
    main()
