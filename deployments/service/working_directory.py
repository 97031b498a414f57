"""The private folder in which `serve` starts its runs.

Prefect puts a run's working directory on its import path, where a user's `tasks.py` would hide ours.
"""

import os
import shutil
import tempfile
from pathlib import Path

from tasks.settings.settings_file import SERVED_COPY_VARIABLE


class Workplace:
    """It holds a copy of the settings, for runs to fall back on. That may hold keys, so it is not in the store."""

    def __init__(self, settings_text: str) -> None:
        self._text = settings_text
        self._make()

    def close(self) -> None:
        shutil.rmtree(self._copy.parent, ignore_errors=True)

    def keep_its_folder(self) -> None:
        """Make it anew if it is gone: systems clear out their temporary files after some days."""
        if not self._copy.exists():
            self.close()
            self._make()
            print("The service's temporary folder had been removed, and was made anew.", flush=True)

    def _make(self) -> None:
        Path(tempfile.gettempdir()).mkdir(parents=True, exist_ok=True)
        self._copy = Path(tempfile.mkdtemp(prefix="loadfc-"), "settings.toml")
        os.chdir(self._copy.parent)
        self._copy.write_text(self._text, encoding="utf-8")
        os.environ[SERVED_COPY_VARIABLE] = str(self._copy)
