"""Sums over gravitating bodies."""
