"""Evolutions of photon-number amplitudes, as dy/dt = G y. It imports up to `fock`.

y is a ket, or a density operator written as a real vector. `generator` says what G is, `space`
which entries of y are held, `steps` how to advance them, and `history` ties those together.
"""
