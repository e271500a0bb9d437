"""What the engine can do to a state, in either form. It imports up to `compression`.

Each instruction works on kets and on density operators alike.
"""
