"""The settings that a message offers."""

import re
import tomllib

import pytest

from loadfc.errors import InputError
from tests.loadfc.io.samples import read_raw, read_rows

SETTING = r'(\w+ = (?:\{.*? \}|\[.*?\]|"[^"]*"|[\w.]+))'


def offers_in(message):
    """Each offer of a message's last line, as the text that a user would paste."""
    return [
        " and ".join(re.findall(SETTING, part))
        for part in re.split(r", or |\. (?=[A-Z])", message.splitlines()[-1])
        if " = " in part
    ]


def settings_of(offer):
    return tomllib.loads("\n".join(re.findall(SETTING, offer)))


def refused(files, *arguments, **settings):
    """Return the message with which the files are refused."""
    with pytest.raises(InputError) as caught:
        read_raw(files, *arguments, **settings)
    return str(caught.value)


def following_advice(files, *arguments, **settings):
    """Return the rows that each offer of the refusal gives. Fails if an offer does not work."""
    offers = offers_in(refused(files, *arguments, **settings))
    return {offer: read_rows(files, *arguments, **settings | settings_of(offer)) for offer in offers}
