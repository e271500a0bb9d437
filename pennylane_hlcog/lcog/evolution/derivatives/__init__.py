"""Derivatives of an evolution in Fock form.

`adjoint_pass` gives first derivatives in reverse mode, through the `adjoint_integrals`. `autodiff`
gives all others, more slowly. `perturbation` makes sure that the levels which they need are kept.
"""
