"""Secrets in the settings. They are read from the environment when they are needed, and masked in every message."""

import os
import re
from urllib.parse import quote, quote_plus

from loadfc.errors import InputError

MASK = "***"
_REFERENCE = re.compile(r"\$\{(\w+)\}")
_SHORTEST_SECRET = 6  # Masking anything shorter would garble ordinary words and numbers.
known_secrets: set[str] = set()


def expand(text: str) -> str:
    """Replace each `${NAME}` by the environment's value, which is masked from then on."""

    def lookup(reference: re.Match[str]) -> str:
        name = reference[1]
        if not (value := os.environ.get(name, "").strip()):
            message = f"The environment variable {name} is not set. Set it, or change the setting that uses it."
            raise InputError(message, code="variable_not_set")
        return protect(value)

    return _REFERENCE.sub(lookup, text)


def protect(secret: str) -> str:
    """Register a value for `redact` to mask, both as written and URL-encoded. Returns the value."""
    if len(secret) >= _SHORTEST_SECRET:
        known_secrets.update({secret, quote(secret, safe=""), quote_plus(secret)})
    return secret


def redact(text: str) -> str:
    """Mask every secret that this process has used."""
    for secret in sorted(known_secrets, key=len, reverse=True):
        text = text.replace(secret, MASK)
    return text
