"""Evolutions in continuous time, and ground states."""
