"""From PennyLane's operators to the engine's instructions and observables.

`expansion` decomposes a circuit into operations that are known here, and `translator` turns each of
those into instructions. The other modules handle one kind of operation each. The folder imports
`ops` and `lcog`, and simulates nothing.
"""
