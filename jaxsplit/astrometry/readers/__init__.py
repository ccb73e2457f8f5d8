"""Readers of JPL's kernels, and of optical and radar observations."""
