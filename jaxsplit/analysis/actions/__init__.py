"""Actions, frequencies and angles, by the Stäckel approximation."""
