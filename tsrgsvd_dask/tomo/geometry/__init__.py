"""Where the rays run, and the projectors that follow them."""
