"""What one cell's text means: a date, a time, a number, a unit, a zone or a column's name."""
