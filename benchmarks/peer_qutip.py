"""QuTiP. Each gate is a matrix or a call to its ODE solver, whichever is faster."""

from functools import reduce
from math import factorial
from operator import mul

import numpy as np
import parameters
import problems
import qutip as qt
from parameters import BIG, SEGMENT_TIME, SMALL, ion_gate, layer_parameters
from qutip.core.gates import rx, ry

SOLVER = {"atol": 1e-9, "rtol": 1e-7, "method": "vern7", "nsteps": 10**5}


def conditional_displacement(cutoff, alpha):
    D = qt.displace(cutoff, alpha)
    return qt.tensor(qt.fock_dm(2, 0), D) + qt.tensor(qt.fock_dm(2, 1), D.dag())


def layered(cutoff, modes, layers, size=1.0):
    params, dims = layer_parameters(layers, size), [2] + [cutoff] * modes
    # The solver's errors add up over the layers.
    options = SOLVER | ({"atol": 1e-10, "rtol": 1e-8} if layers > 30 else {})

    def embed(operator, *targets):
        return qt.expand_operator(operator.to("csr"), dims, list(targets))

    a = [embed(qt.destroy(cutoff), 1 + mode) for mode in range(modes)]
    hops = [own * following.dag() for own, following in zip(a, a[1:] + a[:1], strict=True)]
    push, number = embed(qt.sigmaz(), 0) * a[0].dag(), a[0].dag() * a[0]

    def evolve(ket, coupling, operator):
        """exp(coupling·operator - h.c.)"""
        H = 1j * coupling * operator
        return qt.sesolve(H + H.dag(), ket, [0, 1], options=options).final_state

    def simulate():
        ket = qt.basis(dims, [0] * len(dims))
        for layer, (x, y, length, angle, theta, phi) in enumerate(params):
            alpha, own = length * np.exp(1j * angle), layer % modes
            ket = embed(ry(y) * rx(x), 0) * ket
            if modes == 1:
                ket = evolve(ket, alpha, push)
            else:
                ket = embed(conditional_displacement(cutoff, alpha), 0, 1 + own) * ket
                ket = evolve(ket, theta * np.exp(1j * phi), hops[own])
        return qt.expect(number, ket)

    return simulate


def small_big_small(cutoff, T, rounds=20, most_lost=8):
    """Resetting the qubit leaves a channel on the mode, whose Kraus operators are made once."""

    def simulate():
        a, eye = qt.destroy(cutoff), qt.qeye(cutoff)
        plus, channels = qt.tensor((qt.basis(2, 0) + qt.basis(2, 1)).unit(), eye), []
        flip = qt.tensor(rx(np.pi / 2), eye)
        for turn in (1, 1j):
            small, big = (conditional_displacement(cutoff, turn * s) for s in (1j * SMALL, BIG))
            half = small * (flip.dag() * (big * (flip * (small * plus))))
            channels.append([qt.Qobj(block) for block in np.split(half.full(), 2)])
        if T < 1:
            damping = qt.qdiags(T ** (np.arange(cutoff) / 2), 0)
            weights = (((1 - T) ** k / factorial(k)) ** 0.5 for k in range(most_lost))
            channels.append([(w * damping * a**k).to("csr") for k, w in enumerate(weights)])
        channels = [[(K, K.dag()) for K in kraus] for kraus in channels]
        rho = qt.fock_dm(cutoff, 0, dtype="dense")
        for kraus in channels * rounds:
            rho = sum(K * rho * adjoint for K, adjoint in kraus)
        return qt.expect(qt.num(cutoff), rho).real

    return simulate


def ions(cutoff, modes, segments, nbar):
    """One mode at a time, for each of the four forces: the modes meet only through the ions."""
    detunings, couplings, drive = ion_gate(modes, segments)

    def simulate():
        a, thermal, overlaps = qt.destroy(cutoff), qt.thermal_dm(cutoff, nbar), np.ones(2, complex)
        for detuning, (first, second) in zip(detunings, couplings.T, strict=True):

            def evolution(force, detuning=detuning):
                steps = (detuning * a.dag() * a + f * force * (a + a.dag()) for f in drive[::-1])
                return reduce(mul, ((-1j * SEGMENT_TIME * H).to("dense").expm() for H in steps))

            for k, sign in enumerate((1, -1)):
                one, other = (evolution(sign * second + own) for own in (first, -first))
                overlaps[k] *= (one * thermal * other.dag()).tr()
        return overlaps.real.mean()

    return simulate


def open_problem(cutoff, name):
    """H, the jumps, the time, the first state and the observables."""
    ways = 1 if name == "cat" else 2
    a = qt.qeye(ways) & qt.destroy(cutoff)
    down = (qt.Qobj(np.eye(ways, k=1)) & qt.qeye(cutoff)).to("csr")
    H, jumps, t, alpha = parameters.open_system(
        name, a.to("csr"), qt.Qobj.dag, lambda: qt.qeye_like(a), lambda: down
    )
    qubit = {"cat": [1], "jaynes_cummings": [0, 1], "readout": [0.5**0.5] * 2}[name]
    start = qt.Qobj(np.array(qubit)) & qt.coherent(cutoff, alpha, method="analytic").unit()
    return H, jumps, t, start, [a.dag() * a, down + down.dag()]


def open_system(cutoff, name, rtol=1e-7, method="adams"):
    def simulate():
        H, jumps, t, start, observables = open_problem(cutoff, name)
        options = {"atol": rtol / 100, "rtol": rtol, "nsteps": 10**7, "method": method}
        return qt.expect(
            observables, qt.mesolve(H, start, [0, t], jumps, options=options).final_state
        )

    return simulate


class Operators:
    def __init__(self, name=None, **levels):
        self.levels = levels or problems.LEVELS[name]

    def lower(self, wire):
        parts = (qt.destroy(n) if w == wire else qt.qeye(n) for w, n in self.levels.items())
        return qt.tensor(*parts).to("csr")

    def upper(self, wire):
        return self.lower(wire).dag()

    def one(self):
        return qt.tensor(*map(qt.qeye, self.levels.values())).to("csr")

    def ket(self, sizes):
        return qt.tensor(*(qt.coherent(n, sizes.get(w, 0)) for w, n in self.levels.items()))

    def start(self, sizes):
        parts = (
            qt.thermal_dm(n, sizes[w]) if w == "hot" else qt.coherent_dm(n, sizes.get(w, 0))
            for w, n in self.levels.items()
        )
        return qt.tensor(*parts)


def evolution(name, method):
    operators = Operators(name)
    problem = getattr(problems, name)(operators)
    H, start = [problem.H, *([op, f] for f, op in problem.drives)], operators.start(problem.start)

    def final():
        if method == "steady":
            return qt.steadystate(problem.H, problem.jumps)
        if method == "exponential":
            propagator = (qt.liouvillian(problem.H, problem.jumps) * problem.time).expm(
                dtype="dense"
            )
            return propagator(start)
        options = {"atol": 1e-9, "rtol": 1e-7, "nsteps": 10**8, "method": method}
        return qt.mesolve(H, start, [0, problem.time], problem.jumps, options=options).final_state

    return lambda: np.real(qt.expect(problem.observable, final()))


def _levels_for(photons):
    return int(photons + 6 * photons**0.5)


def bright_kerr(photons):
    operators = Operators(m=_levels_for(photons))
    H, jumps, time, x, *_ = problems.bright_kerr(operators, photons)

    def simulate():
        rho = qt.mesolve(H, operators.start({}), [0, time], jumps, options=SOLVER).final_state
        return [qt.expect(x, rho).real, qt.variance(x, rho).real]

    return simulate


def decaying_readout(photons):
    """It stops at the mean of p, short of the assignment error."""
    operators = Operators(q=2, m=_levels_for(photons))
    H, jumps, time, p, *_ = problems.bright_readout(operators, photons)
    start = operators.upper("q") @ operators.ket({})
    return lambda: (
        qt.expect(p, qt.mesolve(H, start, [0, time], jumps, options=SOLVER).final_state).real
    )


def _watched(problem, start, solver, step, unseen=()):
    times = np.linspace(0, problem.time, problems.READINGS)
    common = {"e_ops": [problem.observable], "ntraj": problems.RUNS, "seeds": 0}
    options = {"progress_bar": False, "dt": step, "method": "platen"}

    def simulate():
        if solver == "mesolve":
            result = qt.mesolve(problem.H, start, times, problem.jumps, e_ops=common["e_ops"])
        elif solver == "mcsolve":
            quiet = {"progress_bar": False, "atol": 1e-8, "rtol": 1e-6}
            result = qt.mcsolve(problem.H, start, times, problem.jumps, options=quiet, **common)
        else:
            own = {"sc_ops": problem.jumps, **({"c_ops": list(unseen)} if unseen else {})}
            result = getattr(qt, solver)(problem.H, start, times, options=options, **own, **common)
        return np.real(result.expect[0]).mean()

    return simulate


def watched(name, solver, step=None):
    operators = Operators(name)
    problem = getattr(problems, name)(operators)
    return _watched(problem, operators.ket(problem.start), solver, step)


def watched_readout(photons):
    operators = Operators(q=2, m=_levels_for(photons))
    problem = problems.bright_readout(operators, photons, 1e-7)
    (a, decay), start = problem.jumps, operators.upper("q") @ operators.ket({})
    problem = problem._replace(jumps=[-1j * a])
    return _watched(problem, start, "smesolve", 0.25 / photons, [decay])
