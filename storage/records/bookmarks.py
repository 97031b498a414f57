"""How far each of a site's input files has been read, kept in `state/`. Without it, a file is parsed in full."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from storage.files.atomic import explained_write, write_whole
from storage.files.layout import slug
from storage.store import SiteStore


def read_bookmark(store: SiteStore, name: str) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(_path(store, name).read_bytes()))
    return {}


def save_bookmark(store: SiteStore, name: str, content: dict[str, Any]) -> None:
    """Call this only after the rows are stored. The old bookmark is removed even if the new one cannot be written."""
    path = _path(store, name)
    with explained_write(path):
        path.unlink(missing_ok=True)
    write_whole(path, json.dumps(content).encode(), durable=False)


def _path(store: SiteStore, name: str) -> Path:
    return store.state_folder / f"read_{slug(name)}.json"
