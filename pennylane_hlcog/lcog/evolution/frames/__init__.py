"""When a mode is counted from a displaced origin, and evolution in frames that follow it."""
