"""dynamiqs, on the operators that QuTiP is given, stored by diagonals."""

import dynamiqs as dq
import jax
import numpy as np
import problems
from peer_qutip import Operators, open_problem

dq.set_precision("double")
dq.set_progress_meter(False)


def open_system(cutoff, name, rtol=1e-7):
    H, jumps, t, start, observables = open_problem(cutoff, name)
    H, *jumps = (dq.asqarray(op.full(), layout=dq.dia) for op in (H, *jumps))
    method = dq.method.Tsit5(rtol=rtol, atol=rtol / 100, max_steps=10**6)

    def simulate():
        rho = dq.mesolve(H, jumps, start.full(), [0.0, t], method=method).final_state.to_numpy()
        return [np.vdot(op.full(), rho).real for op in observables]

    return simulate


def evolution(name):
    """For the problems with constant terms and a finite time."""
    operators = Operators(name)
    problem = getattr(problems, name)(operators)
    H, *jumps = (dq.asqarray(op.full(), layout=dq.dia) for op in (problem.H, *problem.jumps))
    start, method = (
        operators.start(problem.start).full(),
        dq.method.Tsit5(1e-7, 1e-9, max_steps=10**7),
    )

    def simulate():
        rho = dq.mesolve(H, jumps, start, [0.0, problem.time], method=method).final_state
        return np.vdot(problem.observable.full(), rho.to_numpy()).real

    return simulate


def shaped_pulse(steps):
    """Compiled, with `steps` for the adaptive solver or for a matrix exponential in each step."""
    size = problems.PULSE_LEVELS
    down, a = dq.destroy(2, size)
    n, edges = a.dag() @ a, np.linspace(0, problems.PULSE_TIME, problems.CONTROLS.shape[1] + 1)
    H0 = problems.CHI * down.dag() @ down @ n + problems.KERR * n @ n
    operators = [x for b in (down, a) for x in (b + b.dag(), 1j * (b.dag() - b))]
    method = dq.method.Tsit5(1e-8, 1e-8) if steps == "adaptive" else dq.method.Expm()

    def one_photon(controls):
        H = sum((dq.pwc(edges, u, op) for u, op in zip(controls, operators, strict=True)), H0)
        ket = dq.sesolve(H, dq.fock((2, size), (0, 0)), edges[[0, -1]], method=method).final_state
        return (abs(ket.to_jax()[1::size]) ** 2).sum()

    gradient = jax.jit(jax.grad(one_photon))
    return lambda: np.asarray(gradient(problems.CONTROLS))


def watched(name, detector, step):
    operators = Operators(name)
    problem = getattr(problems, name)(operators)
    H, seen, *jumps = (
        dq.asqarray(op.full(), layout=dq.dia)
        for op in (problem.H, problem.observable, *problem.jumps)
    )
    times = np.linspace(0, problem.time, problems.READINGS)
    arguments = H, jumps, operators.ket(problem.start).full(), times
    keys, common = jax.random.split(jax.random.key(0), problems.RUNS), {"save_states": False}
    if detector == "clicks":
        solver, common = dq.jssesolve, {**common, "nmaxclick": 100}
        method = dq.method.Event(dtmax=step)
    else:
        solver, method = dq.dssesolve, dq.method.Rouchon1(step)

    def simulate():
        result = solver(*arguments, keys, exp_ops=[seen], method=method, **common)
        return np.asarray(result.expects).real.mean()

    return simulate
