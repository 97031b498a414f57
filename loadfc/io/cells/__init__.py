"""Parsers for the text of one cell: a date, a time, a number, a unit, a time zone or a column name."""
