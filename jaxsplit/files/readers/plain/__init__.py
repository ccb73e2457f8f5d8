"""Files of plain text: tables, and the formats of other programs."""
