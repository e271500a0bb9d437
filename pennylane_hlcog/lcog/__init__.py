"""The mathematics: arrays in, arrays out, and no PennyLane.

Every array has a leading batch axis, of length 1 or of the common batch size. `docs/theory.md`
derives the formulas, and `docs/architecture.md` says which module does what.
"""
