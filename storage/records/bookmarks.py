"""A few facts for each of a site's sources, in `state/`. Without them, the source is read whole."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from storage.files.atomic import StoreError, explained_write, write_whole
from storage.files.layout import slug
from storage.store import SiteStore


def read_bookmark(store: SiteStore, name: str) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(_path(store, name).read_bytes()))
    return {}


def save_bookmark(store: SiteStore, name: str, facts: dict[str, Any]) -> None:
    """It says that rows are stored, so in a batch it waits for them. If it cannot be written, no older one stays."""
    path = _path(store, name)

    def write() -> None:
        try:
            with explained_write(path):
                path.unlink(missing_ok=True)
            write_whole(path, json.dumps(facts).encode(), durable=False)
        except StoreError as error:
            store.notes.append(f"The next run reads the {name} whole, which is slower. {error}")

    if store.batch:
        store.batch.afterwards.append(write)
    else:
        write()


def _path(store: SiteStore, name: str) -> Path:
    return store.state_folder / f"read_{slug(name)}.json"
