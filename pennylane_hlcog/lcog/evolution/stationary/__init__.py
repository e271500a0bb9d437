"""Steady states, eigenstates, decay rates and spectra of a constant generator."""
