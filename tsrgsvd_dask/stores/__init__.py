"""What the package writes, each store complete or absent."""
