"""The Fock baseline: NumPy written for each circuit, at a given cutoff, with no checks.

A generator's eigenvectors are real and depend only on the cutoff, so they are kept between calls.
Whatever depends on a gate's parameters is made inside the timed call.
"""

from functools import cache, lru_cache

import numpy as np
from parameters import (
    BIG,
    BRED,
    CAVITY,
    CAVITY_BLOCKS,
    SMALL,
    STABILISER,
    ecd_starts,
    layer_parameters,
)
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaln

# Once it has freed a large block, glibc reuses smaller ones, sparing each gate its page faults.
np.empty(30 * 2**20, np.uint8)


class Generator:
    """A real symmetric tridiagonal H with a zero diagonal, or a stack of them."""

    def __init__(self, couplings):
        *stack, size = np.shape(couplings)
        self.spectrum = np.empty((*stack, size + 1))
        self.vectors = np.empty((*stack, size + 1, size + 1))
        for i in np.ndindex(*stack):
            self.spectrum[i], self.vectors[i] = eigh_tridiagonal(np.zeros(size + 1), couplings[i])
        self.inverse = np.ascontiguousarray(self.vectors.swapaxes(-1, -2))

    # Reading complex columns as pairs of real ones halves the arithmetic.
    def into(self, columns):
        return np.matmul(self.inverse, columns.view(float)).view(complex)

    def out_of(self, columns):
        return np.matmul(self.vectors, columns.view(float)).view(complex)

    def evolve(self, columns, phases):
        columns = self.into(columns)
        columns *= phases
        return self.out_of(columns)


# One entry each, as the search for a cutoff would otherwise keep every size that it tries.
@lru_cache(1)
def quadrature(cutoff):
    """a + a†. D(s·exp(iφ)) is exp(-isH), seen from a frame turned by φ + π/2."""
    return Generator(np.arange(1, cutoff) ** 0.5)


@lru_cache(1)
def squeezer(cutoff):
    """(a² + a†²)/2 on the even levels."""
    even = np.arange(2, cutoff, 2)
    return Generator((even * (even - 1)) ** 0.5 / 2)


@lru_cache(1)
def exchange(cutoff):
    """a†b + ab†, with the order of levels that makes it block diagonal, and the order back.

    It conserves the photon number. Grouping by that modulo the cutoff gives blocks of one size.
    """
    in_a, in_b = np.divmod(np.arange(cutoff**2), cutoff)
    order = np.argsort((in_a + in_b) % cutoff, kind="stable").reshape(cutoff, cutoff)
    return Generator(((in_a + 1) * in_b)[order[:, :-1]] ** 0.5), order, np.argsort(order, None)


def phases(angles, levels):
    """exp(i·angle·level), with a last axis to broadcast over columns."""
    return np.exp(1j * np.multiply.outer(angles, levels))[..., None]


def kicks(sizes, cutoff):
    """The eigenvalues of conditional displacements, for the qubit in 0 and in 1."""
    forward = phases(-sizes, quadrature(cutoff).spectrum)
    return np.stack([forward, forward.conj()], -3)


def rotation(rx, ry):
    """RY·RX, or a stack of them."""
    cx, sx, cy, sy = np.cos(rx / 2), np.sin(rx / 2), np.cos(ry / 2), np.sin(ry / 2)
    u, v = cy * cx + 1j * sy * sx, sy * cx - 1j * cy * sx
    return np.array([[u, v], [-v.conj(), u.conj()]]).T


def displacement(size, cutoff):
    """The matrix of D(size), which is real."""
    x = quadrature(cutoff)
    # cos(sH) fills the even diagonals and sin(sH) the odd, so one product holds both.
    both = (x.vectors * (np.cos(size * x.spectrum) + np.sin(size * x.spectrum))) @ x.inverse
    both *= quarter_turn_signs(cutoff)
    return both


@lru_cache(1)
def quarter_turn_signs(cutoff):
    return 1.0 - (np.subtract.outer(np.arange(cutoff), np.arange(cutoff)) & 2)


def forget():
    for cached in (quadrature, squeezer, exchange, quarter_turn_signs):
        cached.cache_clear()


def mean_photons(ket):
    """Of the mode on the middle one of three axes."""
    parts = ket.view(float)
    return np.einsum("inj,inj->n", parts, parts) @ np.arange(ket.shape[1])


def layered(cutoff, modes, layers, size=1.0):
    rx, ry, length, angle, theta, phi = layer_parameters(layers, size).T

    def simulate():
        x, levels, shape = quadrature(cutoff), np.arange(cutoff), (2, cutoff, -1)
        rotations, pushes, frames = rotation(rx, ry), kicks(length, cutoff), angle + np.pi / 2
        if modes == 1:
            # Leaving one gate's frame and entering the next is a single turn.
            entries = phases(-np.diff(frames, prepend=0), levels)
        else:
            hop, order, back = exchange(cutoff)
            splitter = -phi - np.pi / 2
            entries, switches, exits = phases([-frames, frames - splitter, splitter], levels)
        ket = np.zeros(2 * cutoff**modes, complex)
        ket[0] = 1
        for layer in range(layers):
            ket = (rotations[layer] @ ket.reshape(2, -1)).reshape(shape)
            ket *= entries[layer]
            ket = x.evolve(ket, pushes[layer])
            if modes > 1:
                ket *= switches[layer]
                ket = ket.reshape(2, cutoff**2, -1).take(order, 1)
                ket = hop.evolve(ket, phases(-theta[layer], hop.spectrum))
                ket = ket.reshape(2, cutoff**2, -1).take(back, 1).reshape(shape)
                # The modes cycle, so that the next layer's are in front.
                ket = np.multiply(ket.swapaxes(1, 2), exits[layer].T, order="C")
        return mean_photons(ket.reshape(2 * cutoff ** (-layers % modes), cutoff, -1))

    return simulate


def quantum_walk(cutoff, steps=200):
    """Every step has the same generator, so the state stays in its eigenbasis until the end."""

    def simulate():
        x, coin = quadrature(cutoff), np.array([[1, 1], [1, -1]], complex) / 2**0.5
        step = kicks(0.3, cutoff)[..., 0]
        ket = np.outer([1 + 0j, 0], x.vectors[0])
        for _ in range(steps):
            ket = coin @ ket
            ket *= step
        return mean_photons(x.out_of(ket.T.copy())[None])

    return simulate


def entangled_qubits(cutoff, qubits):
    def simulate():
        x, turn = quadrature(cutoff), phases(-0.3, np.arange(cutoff))
        push = kicks(1 / qubits, cutoff).swapaxes(0, 1)[:, None]
        ket = np.zeros((cutoff, 2**qubits), complex)
        ket[0, [0, -1]] = 0.5**0.5
        for qubit in range(qubits):
            ket *= turn
            ket = x.into(ket).reshape(cutoff, 2**qubit, 2, -1)
            ket *= push
            ket = x.out_of(ket.reshape(cutoff, -1))
        return mean_photons(ket[None])

    return simulate


def scattering(cutoff, amplitudes, kept, leaked):
    """The map on ρ of a superposition of branches, each with a -> kept·a + leaked·environment.

    The Kraus operators that remove k photons together shift ρ by k and scale its entries.
    """
    levels, weights = np.arange(cutoff), np.outer(amplitudes, amplitudes)
    overlaps, log_factorial = np.inner(leaked, leaked), gammaln(levels + 1)
    survival = np.power.outer(kept, levels)

    @cache
    def scale(k):
        ways = log_factorial[k:] - log_factorial[: cutoff - k] - log_factorial[k]
        rows = np.exp(ways / 2) * survival[:, : cutoff - k]
        return rows.T @ (weights * overlaps**k @ rows)

    def apply(rho):
        result = scale(0) * rho
        negligible = 1e-8 * result.trace().real
        for k in range(1, cutoff):
            term = scale(k) * rho[k:, k:]
            result[:-k, :-k] += term
            if term.trace().real < negligible:
                break
        return result

    return apply


def cavity_gkp(cutoff):
    """Every matrix in this circuit is real."""

    def simulate():
        C, eta, squeeze = CAVITY["C"], CAVITY["eta"], squeezer(cutoff)
        leak, damping = -2 * np.sqrt(eta * (1 - eta)), 1 / (1 + 2 * C)
        kept = [1 - 2 * eta, 1 - 2 * eta * damping]
        leaked = [[leak, 0], [leak * damping, 2 * np.sqrt(2 * eta * C) * damping]]
        even = squeeze.out_of(phases(-CAVITY["r"], squeeze.spectrum) * squeeze.inverse[:, :1])
        ket, rho = np.zeros((cutoff, 1)), None
        ket[::2] = (even * phases(-np.pi / 2, np.arange(len(even)))).real
        for alpha, angle in CAVITY_BLOCKS:
            D = displacement(alpha, cutoff)
            rho = np.outer(D @ ket, D @ ket) if rho is None else D @ rho @ D.T
            rho = scattering(cutoff, [np.cos(angle / 2), np.sin(angle / 2)], kept, leaked)(rho)
        return np.vdot(displacement(STABILISER, cutoff), rho) / rho.trace()

    return simulate


def small_big_small(cutoff, T, rounds=20):
    """Each half round becomes two dense Kraus operators, made once for all rounds."""

    def simulate():
        levels = np.arange(cutoff)
        quarter = phases(np.pi / 2, levels) * phases(-np.pi / 2, levels).T
        small, big = quarter * displacement(SMALL, cutoff), displacement(BIG, cutoff)
        small, big = (np.stack([D, D.conj().T]) for D in (small, big))
        kraus = small / 2**0.5
        for rx, gate in ((np.pi / 2, big), (-np.pi / 2, small)):
            kraus = gate @ np.tensordot(rotation(rx, 0.0), kraus, 1)
        # The second half is the first, a quarter turn on.
        halves = [(K, K.conj().swapaxes(1, 2)) for K in (kraus, quarter * kraus)]
        lose = scattering(cutoff, [1.0], [T**0.5], [[(1 - T) ** 0.5]])
        rho = np.zeros((cutoff, cutoff), complex)
        rho[0, 0] = 1
        for _ in range(rounds):
            for K, adjoint in halves:
                rho = np.add(*(K @ rho @ adjoint))
            if T < 1:
                rho = lose(rho)
        return rho.diagonal().real @ levels

    return simulate


def ecd(cutoff, layers, starts=64):
    """The gradient of P(1, four photons), by a backward pass with the starts as columns."""
    size, angle, axis, theta = ecd_starts(layers, starts).swapaxes(0, 1)

    def simulate():
        x, levels = quadrature(cutoff), np.arange(cutoff)[:, None]
        force = np.multiply.outer([0.5, -0.5], x.spectrum)[..., None]
        cos, sin, lower = np.cos(theta / 2), -1j * np.sin(theta / 2), np.exp(1j * axis)
        ket, tape = np.zeros((2, cutoff, starts), complex), []
        ket[0, 0] = 1
        for k in range(layers):
            off = np.stack([sin[k] / lower[k], sin[k] * lower[k]])[:, None]
            frame = np.full((cutoff, starts), 1j * np.exp(1j * angle[k]))
            frame[0] = 1
            frame, kick = frame.cumprod(0), np.exp(-1j * force[0] * size[k])
            kick = np.stack([kick, kick.conj()])
            before, turned = ket, cos[k] * ket + off * ket[::-1]
            kicked = kick * x.into(turned * frame.conj())
            ket = (frame * x.out_of(kicked))[::-1]
            tape.append((before, off, frame, kick, turned, kicked, ket))
        bra, gradient = np.zeros_like(ket), np.empty((layers, 4, starts))
        bra[1, 4] = 2 * ket[1, 4]

        def mean(generator, bra, ket):
            """Re <bra| −i generator |ket>, for a diagonal generator."""
            return (generator * (bra.conj() * ket).imag).sum((0, 1))

        for k, (before, off, frame, kick, turned, kicked, after) in reversed(list(enumerate(tape))):
            inner = x.into(bra[::-1] * frame.conj())
            outer = frame * x.out_of(inner * kick.conj())
            same, crossed = ((outer.conj() * each).sum(1) for each in (before, before[::-1]))
            by_theta = -1j * (
                sin[k] * same.sum(0) + cos[k] * (crossed[0] / lower[k] + crossed[1] * lower[k])
            )
            gradient[k] = (
                mean(force, inner, kicked),
                mean(levels, outer, turned) - mean(levels, bra, after),
                (crossed * off[:, 0] * [[1], [-1]]).sum(0).imag,
                by_theta.real / 2,
            )
            bra = cos[k] * outer - off * outer[::-1]
        return gradient.ravel()

    return simulate


def parity_tracking(cutoff, alpha, rounds=50, shots=1000):
    """Quantum jumps, with a column for each shot. Each check reads the parity that they leave."""

    def simulate():
        rng, n, T = np.random.default_rng(0), np.arange(cutoff), 1 - 0.02 / alpha**2
        weights = np.tile(
            np.exp(n * np.log(alpha**2) - gammaln(n + 1) - alpha**2) * (n % 2 == 0), (shots, 1)
        )
        odd, total = np.zeros(shots, int), 0
        for _ in range(rounds):
            edges = weights.cumsum(1)
            photons = (edges < rng.random((shots, 1)) * edges[:, -1:]).sum(1)
            lost = rng.binomial(photons, 1 - T)
            for k in range(lost.max()):
                hit = lost > k
                weights[hit] = np.roll(weights[hit] * n, -1, 1) / alpha**2
            weights *= T**n
            odd ^= lost & 1
            total += odd.mean()
        return total / rounds

    return simulate


def bred():
    """No cutoff holds it. But each round squares <p|ρ|p>, which has a closed form for a cat."""

    def simulate():
        p, T, stretch = np.linspace(-30, 30, 6001), BRED["T"], np.exp(BRED["r"])
        u, peak, before = (
            p / 2 ** (BRED["rounds"] / 2),
            2**0.5 * BRED["alpha"] / stretch,
            stretch**2 / 2,
        )
        after = T * before + (1 - T) / 2
        contrast = np.exp(-2 * peak**2 * before * (1 - T * before / after))
        fringes = 1 + contrast * np.cos(2 * peak * T**0.5 * before / after * u)
        density = (np.exp(-u * u / (2 * after)) * fringes) ** 2 ** BRED["rounds"]
        return density @ p**2 / density.sum()

    return simulate
