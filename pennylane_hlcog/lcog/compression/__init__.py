"""Keep a state small: fewer Gaussians in a ket, and fewer kets in a mixture.

Approximate, for a device with `tol` > 0, on constant states with no batch:

- `policy` decides when to compress, and by which of the next two methods.
- `pruning` projects the ket on a subset of its Gaussians, which `cholesky` chooses.
- `variational_fit` fits it by a few Gaussians that may move, which `centres` places.

For mixed states:

- `folding` moves the environment of a ket into its ensemble.
- `environments` chooses between kets and a density operator in Gaussian form, exactly.
- `mixtures` makes that choice in Fock form, and drops the lightest kets.

Whatever is removed is added to the state's `ErrorRecord`. This folder imports up to `readout`.
"""
