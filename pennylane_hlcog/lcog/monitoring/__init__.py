"""Single runs (quantum trajectories) of a monitored system, many side by side.

In the order in which they build on each other:

- `monitor`: a master equation's `Generator`, who sees each jump, and the operators that follow.
- `run_operators`: those operators as sparse matrices, with a different weight for each run.
- `runs`: the states of a group of runs, with their Fock levels and their frames.
- `no_click_series`: the Taylor series of the evolution between clicks.
- `clicks`: photon counters, which advance each run from click to click.
- `homodyne_step` and `currents`: homodyne detectors, and the length of their steps.
- `recorded_runs`: many runs from one state, shared among workers, and what they record.

This package may import `evolution` and the layers below it.
"""
