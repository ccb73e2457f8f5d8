"""Tangents and adjoints of the segments of a run."""
