"""Derivatives of an evolution in Fock form, and the perturbed copies that size them."""
