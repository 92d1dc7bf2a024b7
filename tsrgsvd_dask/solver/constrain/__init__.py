"""Bounds and total variation, solved on the compressed problem."""
