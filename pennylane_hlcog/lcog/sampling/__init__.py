"""Drawing outcomes from a state's true distribution. Everything here is plain NumPy."""
