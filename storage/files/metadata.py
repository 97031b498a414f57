"""`store.json`, which holds the store's format version and identity."""

import json
from pathlib import Path
from typing import Any

from storage.files.atomic import StoreError, write_whole

FORMAT_VERSION = 3
METADATA_NAME = "store.json"


def read_metadata(root: Path) -> dict[str, Any]:
    """Return an empty dictionary if there is no store. Raises `StoreError` if its format is too new."""
    path = root / METADATA_NAME
    try:
        metadata = json.loads(path.read_bytes())
        version = int(metadata["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, KeyError, TypeError):
        raise StoreError(f"{path} is damaged or unreadable. Restore it from a backup.") from None
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{root} has format version {version}, and this loadfc reads up to {FORMAT_VERSION}. "
            "Upgrade loadfc. The store is untouched."
        )
    return dict(metadata)


def update_metadata(root: Path, **changes: object) -> None:
    write_whole(root / METADATA_NAME, json.dumps(read_metadata(root) | changes).encode())
