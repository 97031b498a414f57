"""Convert a table to the rows of one kind of input, such as load or weather."""
