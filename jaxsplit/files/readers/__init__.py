"""From a file to columns (`delimited`, `minor_planets`, `astropy_tables`), and on to bodies."""
