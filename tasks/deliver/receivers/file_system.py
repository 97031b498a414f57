"""Delivers to S3, or to any other file system that fsspec supports."""

import base64
import hashlib
import posixpath
from contextlib import suppress
from typing import Any

from tasks.deliver.receivers.base import Receiver, RefusedError, UnreachableError, Upload, partial_name
from tasks.secrets import expand
from tasks.settings.destinations import Destination
from tasks.settings.keys import Table
from tasks.sources.remote.address import S3
from tasks.sources.remote.file_systems import described, file_system_options

_OBJECT_STORES = (*S3, "gs", "gcs", "az", "abfs", "abfss")  # their uploads are atomic


class FileSystem(Receiver):
    def __init__(self, to: Destination, options: Table) -> None:
        import fsspec

        self._scheme, self._origin = to.scheme, f"{to.scheme}://{expand(to.host)}"
        self._class = fsspec.get_filesystem_class(to.scheme)
        self._options = self._class._get_kwargs_from_urls(self._origin) | file_system_options(to, options)
        self._files: Any = None

    def send(self, upload: Upload) -> None:
        try:
            if self._files is None:
                self._files = self._class(**self._options, skip_instance_cache=True)
                if self._scheme in S3:
                    self._files.retries = 1
            self._put(self._files._strip_protocol(self._origin + upload.path), upload)
        except UnreachableError:
            raise
        except Exception as error:  # each file system raises its own exception types
            start = described(error)
            if isinstance(error, PermissionError):
                raise RefusedError(f"{start} Check the credentials and their permissions.") from None
            raise UnreachableError(f"{start} Check `to`, `options` and the server.") from None

    def _put(self, path: str, upload: Upload) -> None:
        if self._scheme in _OBJECT_STORES:
            digest = base64.b64encode(hashlib.md5(upload.content, usedforsecurity=False).digest()).decode()
            checksum = {"ContentMD5": digest} if self._scheme in S3 else {}
            # The timeout cancels the upload.
            self._files.pipe_file(path, upload.content, timeout=upload.seconds_left(), **checksum)
            return
        partial = partial_name(path)
        with suppress(OSError):  # if the folder is missing, the write reports it
            self._files.makedirs(posixpath.dirname(path), exist_ok=True)
        self._files.pipe_file(partial, upload.content)
        upload.seconds_left()
        self._files.mv(partial, path)
