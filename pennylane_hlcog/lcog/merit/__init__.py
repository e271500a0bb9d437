"""Figures of merit that are not linear in the state.

`figures` has the entropy, the logarithmic negativity and the fidelity, and `fisher` the quantum
Fisher information. They take a Gaussian state from its covariance matrix (`covariance`), and write
any other as a few kets in a finite basis (`finite`), whose spectra they then take (`spectral`).
`negativity` integrates the Wigner function, `quasiprobability` gives the Husimi function, and
`moments` the means and covariances of any state.
"""
