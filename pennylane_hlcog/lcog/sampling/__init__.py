"""Drawing outcomes from a state's true distribution.

Everything here is plain NumPy. It may import all of `lcog`.
"""
