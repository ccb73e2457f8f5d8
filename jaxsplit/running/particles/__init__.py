"""Test particles on their own steps, as a batch in the field of the massive bodies."""
