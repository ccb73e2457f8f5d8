"""From JPL's kernels and a telescope's positions to the orbit of an asteroid or a comet."""
