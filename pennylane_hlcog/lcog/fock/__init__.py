"""Photon-number amplitudes, and operators on them. It imports up to `gaussian`.

A function here takes an array with a batch axis first and one axis for each mode, and knows nothing
else of the state. An axis grows before a gate, and is cut back to where the state is afterwards.
"""
