"""Instructions, and running them on a state. It imports up to `compression`."""
