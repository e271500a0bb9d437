"""Unitary gates on qubits, and Gaussian gates on modes."""
