"""Steps under a constant matrix that are polynomials in it."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from ...fock.propagation import accumulator
from ...runtime.parallel import single_threaded
from .step import FINEST_WEIGHT, GROWTH, PropagatorStep, equal_part, sample_times

# A longer series wastes fewer terms on its tail, but more is lost when a step must be repeated.
_FEWEST_TERMS, _MOST_TERMS, _BASIS_NUMBERS = 30, 160, 1 << 23
_KRYLOV = 30
# Arnoldi's method pays once the fastest damping, times the time, passes this.
STIFF = 40.0


class PolynomialPropagator:
    """`error_rate` is the error allowed in each unit of time."""

    def __init__(self, matrix: sparse.csr_array, error_rate: float, is_graded: bool) -> None:
        self.matrix, self.error_rate, self.is_graded = matrix, error_rate, is_graded
        # A rectangle that holds the field of values, by Gershgorin's discs of both Hermitian parts.
        diagonal, mirror = matrix.diagonal(), matrix.T.conj().tocsr()
        sides = []
        for sign, centres in ((1, diagonal.real), (-1, diagonal.imag)):
            radii = np.maximum(abs(matrix + sign * mirror).sum(1) / 2 - np.abs(centres), 0)
            sides.append((float((centres - radii).min()), float((centres + radii).max())))
        (left, right), (low, high) = sides
        self.centre = 0.5 * (left + right) + (0.5j * (low + high) if low + high else 0)
        self.width, self.height = 0.5 * (right - left), 0.5 * (high - low)

    def step(self, y: np.ndarray, left: float) -> PropagatorStep:
        """One step from y, of at most the time that is `left`."""
        if self.is_graded or not self.width + self.height:
            return self._by_taylor(y, left)
        if self.is_stiff(left):
            with single_threaded():  # NumPy's threads and SciPy's would wait for each other
                return self._by_arnoldi(y, left)
        return self._by_faber(y, left)

    def is_stiff(self, time: float) -> bool:
        return self.width * time > STIFF and 3 * self.width > self.height

    def _by_taylor(self, y: np.ndarray, left: float) -> PropagatorStep:
        """The only series whose every weight is exact, however small."""
        norm = self.width + self.height + abs(self.centre)
        length = equal_part(left, GROWTH / norm) if norm else left
        error, times = self.error_rate * length, accumulator(self.matrix, y)
        terms, smallest = [y], error * np.abs(y).max()
        # Past twice the step's norm, each term is less than half of the one before.
        while len(terms) <= 2 * norm * length or np.abs(terms[-1]).max() > smallest:
            times(terms[-1], term := np.zeros_like(y))
            terms.append(term * (length / len(terms)))

        def weights(s: np.ndarray) -> np.ndarray:
            return np.asarray((s[:, None] / length) ** np.arange(len(terms)))

        return PropagatorStep(
            y, np.array(terms), length, weights, weights(length * sample_times(24)), error
        )

    @cached_property
    def _ellipse(self) -> tuple[float, float, sparse.csr_array]:
        """γ and δ of the ellipse c + γw + δ/w, |w| = 1, around the rectangle; and (G − c)/γ."""
        across, up = self.width ** (2 / 3), self.height ** (2 / 3)
        across, up = (side * (across + up) ** 0.5 for side in (across, up))
        gamma, eye = 0.5 * (across + up), sparse.eye_array(self.matrix.shape[0], format="csr")
        return gamma, 0.5 * (across - up), (self.matrix - self.centre * eye) / gamma

    def _by_faber(self, y: np.ndarray, left: float) -> PropagatorStep:
        """Huisinga, Pesce, Kosloff and Saalfrank, "Faber and Newton polynomial integrators for
        open-system density matrix propagation". With no damping it is Chebyshev's series."""
        gamma, delta, scaled = self._ellipse
        most = np.clip(_BASIS_NUMBERS // y.size, _FEWEST_TERMS, _MOST_TERMS)
        overshoot = max(self.centre.real + gamma + delta, 1e-9 * gamma)
        longest = min(GROWTH / overshoot, (most - 9 * most ** (1 / 3)) / (2 * gamma))
        # Rounding keeps equal steps equal, so that they share their weights.
        length = equal_part(left, longest)
        length = length if length == left else float(np.float32(length))
        error = max(self.error_rate * length, FINEST_WEIGHT)
        exponents = length * self.centre, length * gamma, length * delta
        samples = _faber_samples(*exponents, float(np.float32(error)))
        basis, times = np.empty((samples.shape[1], *y.shape), y.dtype), accumulator(scaled, y)
        basis[0], basis[1], ratio = y, 0, -delta / gamma
        times(basis[0], basis[1])
        for k in range(2, len(basis)):
            np.multiply(basis[k - 2], ratio if k > 2 else 2 * ratio, out=basis[k])
            times(basis[k - 1], basis[k])

        def weights(s: np.ndarray) -> np.ndarray:
            return _faber_weights(s / length, *exponents, len(basis))[:, : len(basis)]

        return PropagatorStep(y, basis, length, weights, samples, error)

    def _by_arnoldi(self, y: np.ndarray, left: float) -> PropagatorStep:
        """Saad, "Analysis of some Krylov subspace approximations to the matrix exponential
        operator". It takes the longest step that one Krylov space allows."""
        basis = np.zeros((_KRYLOV + 1, y.size), y.dtype)
        small, times = np.zeros((_KRYLOV + 1,) * 2, y.dtype), accumulator(self.matrix, y)
        norm = np.linalg.norm(y)
        basis[0] = y.ravel() / norm
        for k, v in enumerate(basis[1:]):
            times(basis[k], v)
            small[: k + 1, k] = (basis[: k + 1] @ v.conj()).conj()
            v -= small[: k + 1, k] @ basis[: k + 1]
            small[k + 1, k] = size = np.vdot(v, v).real ** 0.5
            if not size > FINEST_WEIGHT * (self.width + self.height):
                v[:] = small[k + 1, k] = 0  # the space is closed, but for rounding
                break
            v *= 1 / size
        # The last weight estimates the error. Powers of a short step try many lengths at once.
        part = equal_part(left, min(left / 8, 12 / np.abs(small).sum(0).max(initial=1e-300)))
        while True:
            one, samples = expm(small * part), [np.eye(_KRYLOV + 1)[0]]
            for count in range(1, min(round(left / part), _MOST_TERMS) + 1):
                error = max(self.error_rate * part * count, FINEST_WEIGHT)
                if abs((further := one @ samples[-1])[-1]) > error:
                    break
                samples.append(further)
            if len(samples) > 2:
                break
            part /= 4

        def weights(s: np.ndarray) -> np.ndarray:
            return np.asarray(norm * expm(small * s[:, None, None])[:, :, 0])

        length, basis = part * (len(samples) - 1), basis.reshape(-1, *y.shape)
        return PropagatorStep(
            y, basis, length, weights, norm * np.array(samples[1:]), error, krylov=small
        )


def _faber_weights(
    times: np.ndarray, centre: complex, gamma: float, delta: float, terms: int
) -> np.ndarray:
    """The Fourier coefficients of the exponential on the ellipse, for at least `terms` terms."""
    # Half of a transform holds the negative powers, which fall away no later than the others.
    count = 2 << int(terms).bit_length()
    w = np.exp(2j * np.pi * np.arange(count // 2 + 1) / count)
    samples = np.exp(np.multiply.outer(times, centre.real + gamma * w + delta / w))
    weights = np.fft.irfft(samples.conj(), count)[:, : count // 2]
    return weights * np.exp(1j * centre.imag * times)[:, None] if centre.imag else weights


@lru_cache(maxsize=64)
def _faber_samples(centre: complex, gamma: float, delta: float, error: float) -> np.ndarray:
    most = int(3 * gamma + 40)
    sizes = np.abs(_faber_weights(np.ones(1), centre, gamma, delta, most)[0])
    noise = 2 * FINEST_WEIGHT * max(1, np.exp(centre.real + gamma + delta))
    # A few more terms than the weights ask for serve the derivatives, and the earlier times.
    terms = np.flatnonzero(sizes[:most] > max(0.1 * error, noise)).max(initial=0) + 4
    return _faber_weights(sample_times(terms), centre, gamma, delta, terms)[:, :terms]
