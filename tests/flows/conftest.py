from datetime import date

import pytest

from tests.flows.projects import NAIVE, alerts_table
from tests.sites import site_table, write_config, write_files


@pytest.fixture
def configure(tmp_path, webhook):
    """Writes settings with a notification address and a heartbeat, by default for one `naive` site in April 2024."""
    write_files(tmp_path, date(2024, 3, 20), date(2024, 4, 20))
    return lambda *parts: write_config(tmp_path, *(parts or [site_table(keys=NAIVE)]), alerts_table(webhook))
