"""Recording an outcome, conditioning on one, and acting on one."""
