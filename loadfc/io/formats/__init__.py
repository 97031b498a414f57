"""One reader for each file format. Each turns bytes into a `Grid` of text cells."""
