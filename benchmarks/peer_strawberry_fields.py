"""The bosonic back end of Strawberry Fields, which also holds sums of Gaussians."""

import numpy as np
import strawberryfields as sf
from parameters import BREEDING
from strawberryfields import ops


def breeding(sampled):
    def simulate():
        np.random.seed(0)  # noqa: NPY002
        program = sf.Program(2)
        with program.context as q:
            ops.GKP(epsilon=BREEDING["epsilon"]) | q[0]
            ops.Catstate(BREEDING["alpha"]) | q[1]
            ops.LossChannel(BREEDING["T"]) | q[0]
            ops.BSgate(np.pi / 4, 0.0) | (q[0], q[1])
            ops.MeasureHomodyne(0.0, select=None if sampled else BREEDING["outcome"]) | q[1]
        result = sf.Engine("bosonic").run(program, shots=BREEDING["shots"] if sampled else 1)
        return np.std(result.samples) if sampled else result.state.mean_photon(0)[0].real

    return simulate
