"""Where the forms are in the Prefect UI. The service writes this, so that the live page need not ask Prefect's API."""

import json
from pathlib import Path
from typing import Any

from storage.files.atomic import write_whole

Forms = dict[str, dict[str, Any]]  # by flow: its deployment's `id` and `parameters`
_PATH = "state/_forms.json"  # no site's folder begins with "_"


def write_forms(store_folder: Path, forms: Forms) -> None:
    write_whole(store_folder / _PATH, json.dumps(forms).encode())


def read_forms(store_folder: Path) -> Forms:
    """Return no forms until the service has registered them."""
    try:
        return dict(json.loads((store_folder / _PATH).read_bytes()))
    except (OSError, ValueError):
        return {}
