"""The settings that a message offers."""

import re
import tomllib

SETTING = r'(\w+ = (?:\{.*? \}|"[^"]*"|[\w.]+))'


def offers_in(message):
    """Each offer of a message's last line, as the text that a user would paste."""
    return [
        " and ".join(re.findall(SETTING, part))
        for part in re.split(r", or |\. (?=[A-Z])", message.splitlines()[-1])
        if " = " in part
    ]


def settings_of(offer):
    return tomllib.loads("\n".join(re.findall(SETTING, offer)))
