"""The `file` source. It finds local files or downloads one, and passes the bytes to `loadfc.io`."""

from tasks.sources.files.source import FileSource, inspect

__all__ = ["FileSource", "inspect"]
