"""Frozen values that a job returns, with no I/O."""
