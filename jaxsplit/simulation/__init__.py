"""What `jaxsplit run` does: choose how to integrate, run in pieces, and report."""
