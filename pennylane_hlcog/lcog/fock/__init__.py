"""Photon-number amplitudes, and operators on them. It imports up to `gaussian`.

A function here takes an array with a batch axis first and one axis for each mode or qubit, and
knows nothing else of the state. There is no fixed cutoff: an axis grows before a gate, and is
truncated afterwards to the levels that the state occupies (`fock_truncation`).

Gates are computed on NumPy constants (`elementary`, `cubic`, `pulses`). Derivatives by the state
come from declaring a gate linear, and derivatives by its parameters from `variation`.
Hamiltonians and jump operators are held as sparse matrices (`bands`, `hamiltonians`).
"""
