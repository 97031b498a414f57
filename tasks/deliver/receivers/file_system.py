"""Delivers to S3, or to any other file system that fsspec supports."""

import base64
import hashlib
import os
import posixpath
from contextlib import suppress
from typing import Any

from loadfc.errors import InputError
from tasks.deliver.receivers.base import Receiver, RefusedError, UnreachableError, Upload, partial_name
from tasks.secrets import expand, protect, redact
from tasks.settings.destinations import S3, Destination
from tasks.settings.keys import Table

_OBJECT_STORES = (*S3, "gs", "gcs", "az", "abfs", "abfss")  # their uploads are atomic
_S3_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


class FileSystem(Receiver):
    def __init__(self, to: Destination, options: Table) -> None:
        import fsspec

        self._scheme, self._origin = to.scheme, f"{to.scheme}://{expand(to.host)}"
        self._class = fsspec.get_filesystem_class(to.scheme)
        names = ("key", "secret") if to.scheme in S3 else ("username", "password")
        login = {name: value for name, value in zip(names, to.credentials(), strict=True) if value}
        self._options = self._class._get_kwargs_from_urls(self._origin) | login | _expanded(options)
        self._files: Any = None
        if to.scheme in S3:
            for value in (*map(os.environ.get, _S3_VARIABLES), *map(self._options.get, (*names, "token"))):
                protect(str(value or ""))
            # The delivery stage retries and records each attempt, so the library must not retry.
            tries = {"retries": {"total_max_attempts": 1}}
            self._options["config_kwargs"] = tries | self._options.get("config_kwargs", {})
            self._options["session"] = _aws_session(self._options.pop("profile", None))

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
            cause = " ".join(redact(str(error)).split())[:200].rstrip(".")
            start = f"{type(error).__name__}: {cause}."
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


def _aws_session(profile: str | None) -> Any:
    """Return a session that asks the cloud's metadata service for keys only if the user has enabled that."""
    from aiobotocore.session import AioSession
    from botocore.exceptions import BotoCoreError

    session = AioSession(profile=profile)
    # Many compatible stores refuse botocore's own checksum headers, so uploads have a Content-MD5 instead.
    session.set_config_variable("request_checksum_calculation", "when_required")
    try:
        if os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() != "false":
            session.get_component("credential_provider").remove("iam-role")
    except BotoCoreError as error:
        raise InputError(f"{redact(str(error))}. Check the AWS profile and its files.") from None
    return session


def _expanded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _expanded(own) for key, own in value.items()}
    return expand(value) if isinstance(value, str) else value
