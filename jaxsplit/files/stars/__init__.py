"""Catalogues of stars in astropy's tables."""
