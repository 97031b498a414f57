"""From a grid of cells to a table: its header, its data rows, and their times and values."""
