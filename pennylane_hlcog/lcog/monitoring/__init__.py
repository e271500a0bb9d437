"""Single runs of a monitored system, many side by side. It imports up to `evolution`.

`monitor` says what is watched, `runs` holds the states with their levels and frames, `clicks`
advances them from click to click, `currents` adds homodyne detection, and `records` ties those
together.
"""
