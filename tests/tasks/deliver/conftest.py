import os
from contextlib import ExitStack, closing

import pytest

from tests.storage.direct import no_database  # noqa: F401
from tests.tasks.deliver.servers import PASSWORD


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts one of the `servers`. No client reads this machine's keys, or asks a cloud for any."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "SSH_")) or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG", "NETRC"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("DESK_PASSWORD", PASSWORD)
    with ExitStack() as stack:
        yield lambda server, **options: stack.enter_context(closing(server(tmp_path, **options)))
