"""Limits, errors, warnings, labels, threads and progress. It imports `xp` alone."""
