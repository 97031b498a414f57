"""The `file` source. It finds local files or downloads one, and passes the bytes to `loadfc.io`."""
