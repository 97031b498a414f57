"""Where a delivery can go. Each puts a file in place whole, or not at all."""
