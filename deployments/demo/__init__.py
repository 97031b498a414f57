"""The synthetic sites that `loadfc demo` runs on."""
