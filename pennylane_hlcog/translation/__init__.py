"""From PennyLane's operators to the engine's instructions and observables.

It imports `ops` and `lcog`.
"""
