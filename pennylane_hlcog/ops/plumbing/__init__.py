"""Inspecting, hashing, rebinding and making any PennyLane operator safely.

Of `ops`, it imports `parameters` alone.
"""
