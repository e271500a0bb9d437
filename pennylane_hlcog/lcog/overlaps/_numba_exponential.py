"""The complex exponential, by polynomials that Numba can vectorise. Importing this loads it."""

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

_ROUND = 6755399441055744.0  # adding 1.5 · 2⁵² leaves a float's integer part in its low bits
_LN2 = 0.6931471803691238, 1.9082149292705877e-10
_PI = 3.141592651605606, 1.9841871583270443e-09, 1.034036596358821e-18
_EXP = tuple(1 / np.prod(np.arange(1.0, n + 1)) for n in range(12, -1, -1))
_COS = tuple((-1) ** n / np.prod(np.arange(1.0, 2 * n + 1)) for n in range(10, -1, -1))
_SIN = tuple((-1) ** n / np.prod(np.arange(1.0, 2 * n + 2)) for n in range(9, -1, -1))


@intrinsic
def _bits(_context, _value):  # type: ignore[no-untyped-def]
    return numba.int64(numba.float64), lambda _, build, __, x: build.bitcast(x[0], ir.IntType(64))


@intrinsic
def _float(_context, _value):  # type: ignore[no-untyped-def]
    return numba.float64(numba.int64), lambda _, build, __, x: build.bitcast(x[0], ir.DoubleType())


@numba.njit("void(float64[::1])", cache=True, nogil=True, fastmath={"contract"})
def exp_in_place(pairs: np.ndarray) -> None:
    """`pairs` holds the real and the imaginary part of each number in turn."""
    for i in range(len(pairs) // 2):
        x, y = pairs[2 * i], pairs[2 * i + 1]
        x = -709.0 if x < -709.0 else 710.0 if x > 710.0 else x
        twos, turns = x * 1.4426950408889634 + _ROUND, y * 0.3183098861837907 + _ROUND
        n, k = twos - _ROUND, turns - _ROUND
        r = (x - n * _LN2[0]) - n * _LN2[1]
        t = ((y - k * _PI[0]) - k * _PI[1]) - k * _PI[2]
        square, size, cosine, sine = t * t, 0.0, 0.0, 0.0
        for j in range(len(_EXP)):
            size = size * r + _EXP[j]
        for j in range(len(_COS)):
            cosine = cosine * square + _COS[j]
        for j in range(len(_SIN)):
            sine = sine * square + _SIN[j]
        # 2ⁿ, with a minus sign for an odd number of half turns.
        size *= _float(((_bits(twos) + 1023) << 52) ^ (_bits(turns) << 63))
        pairs[2 * i], pairs[2 * i + 1] = size * cosine, size * sine * t
