"""Numbers from a state, and how far rounding lets us trust them. It imports up to `state`."""
