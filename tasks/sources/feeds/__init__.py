"""The live feeds. Each has a `Feed` class that fetches, and pure functions that parse a reply into rows."""
