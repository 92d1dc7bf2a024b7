"""Solving the full problem by iteration."""
