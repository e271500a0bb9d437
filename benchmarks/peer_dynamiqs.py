"""dynamiqs, on the operators that QuTiP is given, stored by diagonals."""

import dynamiqs as dq
import numpy as np
from peer_qutip import open_problem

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
