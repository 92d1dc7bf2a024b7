"""Error bars: the diagonals of H⁻¹ and of H⁻¹G, where G = AᴴWᴴWA and H = G + λ²LᴴL."""
