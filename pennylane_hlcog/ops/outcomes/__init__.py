"""Mid-circuit measurements of modes, and what can be done with their outcomes.

It imports the operators beside it, but not `foreign`.
"""
