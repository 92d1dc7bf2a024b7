"""What the rules for λ need beyond a spectrum, where the rows of the problem are on the workers."""
