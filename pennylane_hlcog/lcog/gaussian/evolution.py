"""exp(−iH) for a Hermitian polynomial H of degree at most 2, with its phase."""

import numpy as np

from .. import xp
from ..runtime.labels import both_sides
from .gates import bogoliubov
from .linalg import halvings_for, identity, inverse_and_logdet, small_exponential, symplectic_form
from .maps import Displace, GaussianMap, Step, Steps
from .polynomial import ONE, Polynomial, degree_of


def evolution(hamiltonian: Polynomial) -> Steps:
    """exp(−iH) as a unitary with no displacement, followed by a displacement.

    With r = (a, a†) and H = h + l·r + r·Q·r/2, the displacement d and the phase θ obey
    ḋ = −iΩ(Q d + l) and θ̇ = −h − l·d/2, so one matrix exponential gives both and the map r -> M r.
    """
    modes = hamiltonian.modes
    m = len(modes)
    hessian = hamiltonian.hessian(both_sides(modes))
    constant, linear, quadratic = 0.5 * hessian[:, :1, :1], hessian[:, 1:, :1], hessian[:, 1:, 1:]
    if hamiltonian.degree < 2:
        shift = (Step.of(Displace(-1j * linear[:, m:, 0]), modes),) if modes else ()
        phase = Step.of(GaussianMap(c=-1j * constant[:, 0, 0]), ())
        return (phase, *shift) if ONE in hamiltonian.terms else shift

    # Normal order moves the constant by half the trace of the number-conserving part.
    constant = constant - 0.5 * (quadratic[:, :m, m:] * identity(m)).sum((1, 2))[:, None, None]
    turn = -1j * symplectic_form(m)
    motion = turn @ quadratic
    generator = xp.block(
        [
            [motion, turn @ linear, np.zeros((1, 2 * m, 1))],
            [np.zeros((1, 1, 2 * m + 2))],
            [-0.5 * xp.transposed(linear), -constant, np.zeros((1, 1, 1))],
        ]
    )
    halvings = halvings_for(motion)
    flow = small_exponential(generator / 2**halvings)
    # The vacuum amplitude is det(u*)^(−1/2). Follow its branch from the small step upwards.
    _, logdet = inverse_and_logdet(xp.conj(flow[:, :m, :m]))
    for _ in range(halvings):
        step = bogoliubov(flow[:, :m, :m], flow[:, :m, m : 2 * m])
        logdet = 2 * logdet + inverse_and_logdet(identity(m) - step.K @ step.A)[1]  # type: ignore[operator]
        flow = flow @ flow

    squeezes = any(
        degree_of(monomial) == 2 and sum(up for _, up, _ in monomial) != 1
        for monomial in hamiltonian.terms
    )
    u, v = flow[:, :m, :m], flow[:, :m, m : 2 * m]
    action = bogoliubov(u, v) if squeezes else GaussianMap(U=u)
    action.c = 1j * flow[:, -1, -2] - 0.5 * logdet
    if all(degree_of(monomial) != 1 for monomial in hamiltonian.terms):
        return (Step.of(action, modes),)
    return Step.of(action, modes), Step.of(Displace(flow[:, :m, -2]), modes)
