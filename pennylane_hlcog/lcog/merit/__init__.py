"""Figures of merit that are not linear in the state."""
