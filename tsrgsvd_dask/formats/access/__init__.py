"""What every format shares: locations, limits, and arrays that stay in their files."""
