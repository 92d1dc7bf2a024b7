"""Against other packages.

Time, memory and reads of A at equal accuracy: every x is within 1e-3 of the exact minimiser for its λ. The
run needs Linux, about 10 minutes and 8 GB.
"""
