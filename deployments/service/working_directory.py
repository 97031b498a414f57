"""The private folder in which `serve` starts its runs.

Prefect puts a run's working directory on its import path, where a user's `tasks.py` would hide loadfc's package.
"""

import os
import shutil
import tempfile
import threading
from pathlib import Path

from storage.files.atomic import write_whole
from tasks.settings.settings import Settings
from tasks.settings.settings_file import SERVED_COPY_VARIABLE, SERVED_PATH_VARIABLE


class WorkingDirectory:
    """Holds a copy of the last valid settings, which runs use after a bad edit.

    The copy may contain API keys, so it is not kept in the store.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._create()

    def close(self) -> None:
        shutil.rmtree(self._copy.parent, ignore_errors=True)

    def save(self, settings: Settings) -> None:
        """Replace the copy of the settings."""
        self.restore_folder()
        with self._lock:
            self._settings = settings
            write_whole(self._copy, settings.text.encode())

    def restore_folder(self) -> None:
        """Create the folder again if it is gone, as when the system clears old temporary files."""
        with self._lock:
            if not self._copy.exists():
                self.close()
                self._create()
                print("The service's temporary folder had been removed, and was created again.", flush=True)

    def _create(self) -> None:
        Path(tempfile.gettempdir()).mkdir(parents=True, exist_ok=True)
        self._copy = Path(tempfile.mkdtemp(prefix="loadfc-"), "settings.toml")
        os.chdir(self._copy.parent)
        self._copy.write_text(self._settings.text, encoding="utf-8")
        os.environ[SERVED_COPY_VARIABLE] = str(self._copy)
        os.environ[SERVED_PATH_VARIABLE] = str(self._settings.path)
