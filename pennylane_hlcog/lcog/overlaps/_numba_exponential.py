"""The complex exponential, by polynomials that Numba can vectorise. Importing this loads Numba.

For integers n and k, write x + iy = (n ln 2 + r) + i(kπ + t), with |r| ≤ (ln 2)/2 and |t| ≤ π/2.
Then exp(x + iy) = (−1)ᵏ 2ⁿ exp(r) (cos t + i sin t). Short Taylor series give the last factors,
and the first two are assembled from bits, so that the loop calls no function.
"""

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

# All these constants are derived, and changing any of them loses accuracy.
# Adding 1.5 · 2⁵² rounds a float to an integer, and leaves that integer in the low bits.
_ROUND = 6755399441055744.0
# ln 2 as a sum whose first part is short, so that its product with n is exact.
_LN2 = 0.6931471803691238, 1.9082149292705877e-10
# π, split in the same way.
_PI = 3.141592651605606, 1.9841871583270443e-09, 1.034036596358821e-18
_ONE_OVER_LN2 = 1.4426950408889634
_ONE_OVER_PI = 0.3183098861837907
# At this x, n = −1023, whose bits read as 0. Below it they would wrap round.
_LOWEST_X = -709.0
# At this x, n = 1024, whose bits read as infinity.
_HIGHEST_X = 710.0
# Taylor coefficients, highest first, of exp(r) in r, and of cos t and (sin t)/t in t². Over the
# ranges above, the first term that each leaves out is below 3e-16.
_EXP = tuple(1 / np.prod(np.arange(1.0, n + 1)) for n in range(12, -1, -1))
_COS = tuple((-1) ** n / np.prod(np.arange(1.0, 2 * n + 1)) for n in range(10, -1, -1))
_SIN = tuple((-1) ** n / np.prod(np.arange(1.0, 2 * n + 2)) for n in range(9, -1, -1))


@intrinsic
def _bits(_context, _value):  # type: ignore[no-untyped-def]
    """Reinterpret a double as a 64-bit integer."""
    return numba.int64(numba.float64), lambda _, build, __, x: build.bitcast(x[0], ir.IntType(64))


@intrinsic
def _float(_context, _value):  # type: ignore[no-untyped-def]
    """Reinterpret a 64-bit integer as a double."""
    return numba.float64(numba.int64), lambda _, build, __, x: build.bitcast(x[0], ir.DoubleType())


@numba.njit("void(float64[::1])", cache=True, nogil=True, fastmath={"contract"})
def exp_in_place(pairs: np.ndarray) -> None:
    """Overwrite complex numbers, given as real and imaginary parts in turn, by exp of them."""
    for i in range(len(pairs) // 2):
        x, y = pairs[2 * i], pairs[2 * i + 1]
        x = _LOWEST_X if x < _LOWEST_X else _HIGHEST_X if x > _HIGHEST_X else x
        n_in_low_bits = x * _ONE_OVER_LN2 + _ROUND
        k_in_low_bits = y * _ONE_OVER_PI + _ROUND
        n = n_in_low_bits - _ROUND
        k = k_in_low_bits - _ROUND
        r = (x - n * _LN2[0]) - n * _LN2[1]
        t = ((y - k * _PI[0]) - k * _PI[1]) - k * _PI[2]

        t_squared = t * t
        modulus = cosine = sine_over_t = 0.0
        for j in range(len(_EXP)):
            modulus = modulus * r + _EXP[j]
        for j in range(len(_COS)):
            cosine = cosine * t_squared + _COS[j]
        for j in range(len(_SIN)):
            sine_over_t = sine_over_t * t_squared + _SIN[j]

        # A double keeps its exponent, plus 1023, from bit 52 up, and its sign in bit 63.
        exponent_bits = (_bits(n_in_low_bits) + 1023) << 52
        sign_bit = _bits(k_in_low_bits) << 63
        signed_modulus = modulus * _float(exponent_bits ^ sign_bit)
        pairs[2 * i] = signed_modulus * cosine
        pairs[2 * i + 1] = signed_modulus * sine_over_t * t
