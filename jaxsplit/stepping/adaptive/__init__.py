"""The parts of a run with a tolerance: the extrapolated step, its errors, and the controller."""
