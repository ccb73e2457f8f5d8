"""Passes over traced programs: faster, on lanes, on complex numbers, or differentiable at rest."""
