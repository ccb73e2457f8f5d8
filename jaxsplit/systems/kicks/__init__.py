"""Ways to solve a kick whose rate depends on what it changes."""
