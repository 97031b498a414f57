"""The made-up sites that `loadfc demo` runs on."""
