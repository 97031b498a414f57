"""Reads `[meters]` and `[contracts]` into the store, once in a run and before its sites are known."""
