"""Delivers to a local or mounted folder."""

from pathlib import Path

from storage.files.atomic import StoreError, partial_path, write_whole
from tasks.deliver.receivers.base import Receiver, RefusedError, Upload


class Folder(Receiver):
    def __init__(self, base: Path) -> None:
        self._base = base

    def send(self, upload: Upload) -> None:
        path = self._base / Path(upload.path).expanduser()
        partial = partial_path(path)
        try:
            write_whole(partial, upload.content)
            try:
                upload.seconds_left()
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except (StoreError, OSError) as error:
            cause = getattr(error.__context__ if isinstance(error, StoreError) else error, "strerror", None)
            raise RefusedError(f"The file cannot be written: {cause}. Check the folder and its permissions.") from None
