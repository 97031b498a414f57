"""`loadfc backup`."""

import os
from argparse import Namespace

from deployments.cli.console import warn
from storage.maintenance.backup import back_up
from tasks.settings.settings_file import read_settings

_NICENESS = 10


def backup(arguments: Namespace) -> int:
    settings, folder = read_settings(arguments.config), arguments.folder.expanduser()
    os.nice(_NICENESS)  # forecasts come first
    made = back_up(settings.store, folder)
    warn(*(f"warning: {warning}" for warning in made.warnings))
    print(f"Backed up the store to {folder}: {made.file_count:,} files, {made.size_bytes / 1e6:,.1f} MB, all verified.")
    return 0
