"""One reader for each file format. Each alternating bytes into a `Grid` of text cells."""
