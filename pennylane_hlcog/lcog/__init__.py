"""The mathematics: arrays in, arrays out, and no PennyLane.

Each folder imports only those before it: `xp`, `runtime`, `gaussian`, `overlaps` and `fock`,
`evolution`, `state`, `readout`, `compression`, `instructions`, `circuit` and `merit`, `planning`,
`sampling`. Every array has a leading batch axis, of length 1 or of the common batch size.
`docs/architecture.md` has a glossary, and `docs/theory.md` the formulas.
"""
