"""Overlaps between all pairs of Gaussian kets: the costly part of a read-out.

It imports up to `gaussian`.
"""
