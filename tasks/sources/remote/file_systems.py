"""The options for S3, or for another file system of fsspec's."""

import os
from typing import Any

from loadfc.errors import InputError
from tasks.secrets import expand, protect, redact
from tasks.sources.remote.address import S3, Address

_S3_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


def file_system_options(address: Address, given: dict[str, Any]) -> dict[str, Any]:
    """Return the user's `options` with the address's login. Their secrets are masked from then on."""
    names = ("key", "secret") if address.scheme in S3 else ("username", "password")
    options: dict[str, Any] = {name: value for name, value in zip(names, address.credentials(), strict=True) if value}
    options |= _expanded(given)
    if address.scheme in S3:
        for value in (*map(os.environ.get, _S3_VARIABLES), *map(options.get, (*names, "token"))):
            protect(str(value or ""))
        # The caller retries and reports each attempt, so the library must not retry.
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}} | options.get("config_kwargs", {})
        options["session"] = _aws_session(options.pop("profile", None))
    return options


def described(error: Exception) -> str:
    """Return a file system's error as one short sentence without secrets."""
    return f"{type(error).__name__}: {' '.join(redact(str(error)).split())[:200].rstrip('.')}."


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
