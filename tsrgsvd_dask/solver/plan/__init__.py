"""Facts in, route and memory out. Pure functions."""
