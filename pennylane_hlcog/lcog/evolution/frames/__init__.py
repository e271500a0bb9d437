"""Evolution in frames: Fock bases that are displaced to where a mode's bright light is.

- `policy` decides when a frame is taken, moved or dropped.
- `framed_modes` holds amplitudes together with their frames, and changes those frames.
- `stretch` plans and runs one interval of time, in frames that follow a classical path.
- `width_estimates` foresees how many levels the state will need about that path.
- `comoving` joins stretches into a whole evolution, and finds a steady state in its frames.
- `rotating` takes out a fast rotation, which a frame would otherwise have to follow.
"""
