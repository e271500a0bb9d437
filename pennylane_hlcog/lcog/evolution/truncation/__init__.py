"""Which entries of a state an evolution holds, and the error of leaving out the rest.

An *entry* is one amplitude of a ket, or one matrix element of a density operator.

- `truncated_operators` has the generator's operators on all basis states below some levels.
- `active_subspace` has the entries that are held, and the generator as a sparse matrix on them.
- `truncation_boundary` estimates the error, from the held entries that lead to others.
- `subspace_growth` chooses the first active subspace, and later ones as the state moves.
"""
