"""Evolutions that are Gaussian for each state of the qubits, or sums of such evolutions."""
