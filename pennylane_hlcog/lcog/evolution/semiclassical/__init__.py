"""The classical motion of the modes' amplitudes, and operators as functions on phase space."""
