"""The file reader: it takes the bytes of meter exports, weather tables and similar files, and returns a data frame.

`reader.read_series` is the entry point. `formats` turns bytes into a grid of cells, `cells` parses dates, numbers and
units, `layouts` finds the table and its columns, and `series` converts the table to the rows of one input.
"""
