"""A spin in a bath as a matrix-product state, with the spin first and then a site for each mode.

A step is one operator of bond dimension two, since every mode is pushed one way or the other. It
is applied in one sweep, and the bonds are cut in the sweep back.
"""

import numpy as np
from problems import BATH_STEPS, BATH_TIME, ohmic
from scipy.linalg import expm, qr, svd

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _site_gates(frequency, coupling, step, is_continuous):
    """(2, levels, levels), for the spin up and down."""
    reach = coupling / frequency
    lower = np.diag(np.arange(1, int(6 + reach * (4 + reach))) ** 0.5, 1)
    number, force = frequency * lower.T @ lower, 0.5 * coupling * (lower + lower.T)
    if is_continuous:
        return np.array([expm(-1j * step * (number + sign * force)) for sign in (1, -1)])
    turn, push = np.exp(-1j * step * number.diagonal())[:, None], expm(-1j * step * force)
    return np.array([turn * push, turn * push.conj().T])


def _pushed(spin, sites, gates):
    """With every site but the last an isometry from the left. `spin` is (2, 2 · bond)."""
    spin, carry = qr(spin, mode="economic", check_finite=False)
    for k, (site, pair) in enumerate(zip(sites, gates, strict=True)):
        halves = carry.reshape(len(carry), 2, -1).swapaxes(0, 1)
        both = halves @ (pair[:, None] @ site).reshape(2, len(site), -1)
        both = both.reshape(2, -1, site.shape[2])
        if k == len(sites) - 1:
            sites[k] = both.sum(0).reshape(len(carry), -1, 1)
        else:
            isometry, after = qr(np.hstack(both), mode="economic", check_finite=False)
            sites[k], carry = isometry.reshape(len(carry), site.shape[1], -1), after
    return spin


def _trimmed(spin, sites, cut):
    carry = np.ones((1, 1))
    for k in reversed(range(len(sites))):
        site = sites[k] @ carry
        left, values, right = svd(site.reshape(len(site), -1), False, check_finite=False)
        rank = max(1, np.count_nonzero(np.cumsum(values[::-1] ** 2) > cut * cut))
        sites[k], carry = (
            right[:rank].reshape(rank, *site.shape[1:]),
            left[:, :rank] * values[:rank],
        )
    return spin @ carry


def spin_boson(modes, coupling, cut, is_continuous=False, steps=BATH_STEPS):
    """The final Bloch vector. In continuous time the steps are those of a symmetric splitting."""
    step = BATH_TIME / steps

    def simulate():
        gates = [
            _site_gates(*own, step, is_continuous) for own in np.transpose(ohmic(modes, coupling))
        ]
        sites = [np.eye(len(pair[0]), 1, dtype=complex)[None] for pair in gates]
        half, spin = expm(-0.25j * step * PAULIS[0]), np.eye(2, 1, dtype=complex)
        before, after = (half, half) if is_continuous else (half @ half, np.eye(2))
        for _ in range(steps):
            apart = (np.eye(2)[..., None] * (before @ spin)).reshape(2, -1)
            spin = _trimmed(_pushed(after @ apart, sites, gates), sites, cut)
        return np.real([np.vdot(spin, each @ spin) / np.vdot(spin, spin) for each in PAULIS])

    return simulate
