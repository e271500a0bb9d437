"""Running instructions on a state, in the cheapest form. It imports up to `instructions`."""
