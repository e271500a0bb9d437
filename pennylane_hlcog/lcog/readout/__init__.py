"""Numbers from a state, and how far rounding and truncation let us trust them.

`expectations.Readout` computes norms, means and qubit statistics. `rounding.checked_readout` does
the same and also judges the errors, so most callers start there. `number_basis` and `phase_space`
give the state in the Fock basis and in phase space, and `two_states` gives purity and fidelity.

This folder imports the layers up to `state`.
"""
