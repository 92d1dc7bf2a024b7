"""From A to the small problem."""
