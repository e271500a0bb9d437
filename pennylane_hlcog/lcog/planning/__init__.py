"""Deciding how a circuit runs. It imports up to `circuit`.

`survey` says what a circuit holds, `costs` what that takes in each form, and `routes` which forms
to try. `planner` makes a `Plan` for a route by the `passes`, and `attempts` runs plans until one
can be trusted.
"""
