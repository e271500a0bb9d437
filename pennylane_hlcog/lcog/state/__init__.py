"""The hybrid state, and its exact changes of form. It imports up to `overlaps`."""
