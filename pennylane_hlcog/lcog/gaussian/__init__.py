"""Complex Gaussians, and the operators that keep them Gaussian.

A state of the modes is held as its Bargmann function f(z) = Σ_n ψ_n zⁿ/√n!, on which a† multiplies
by z and a differentiates. Start with `maps` (Gaussian operators) and `table` (the Gaussians that
they act on). This package imports only `runtime` and `xp`.
"""
