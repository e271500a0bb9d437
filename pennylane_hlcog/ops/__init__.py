"""PennyLane operators for modes. Each states its action once, as the engine's instructions.

It imports `lcog` alone.
"""
