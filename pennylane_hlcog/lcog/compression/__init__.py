"""Fewer Gaussians for a ket, within a stated error.

Everything here is plain NumPy, unbatched. It imports up to `readout`.
"""
