"""Drawing the outcomes of shots from a state's true distribution.

- `shot_tree` runs a circuit for many shots, and `branch` holds the shots that have shared their
  outcomes so far.
- `discrete` draws bits, and one mode's photon number. `position` draws one quadrature.
- `counting` draws the photon numbers of many modes, with the help of `heterodyne`.
- `extent` says where a mode's state lies, for plots and for choosing a number of levels.

A state may be a batch of states. Throughout, an array `member` gives for each shot the batch member
from which it is drawn. Everything here is plain NumPy. It may import all of `lcog`.
"""
