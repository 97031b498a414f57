from pathlib import Path

import pytest

from deployments.cli.console import check_writable
from loadfc.errors import InputError

UNWRITABLE = Path("/proc")  # even for root


@pytest.mark.skipif(not UNWRITABLE.is_dir(), reason="needs Linux's /proc")
@pytest.mark.parametrize("name", ["version", "new.csv", "new/out.csv"])
def test_an_existing_or_new_output_file_in_an_unwritable_folder_is_refused_before_the_work_starts(name):
    with pytest.raises(InputError, match="Give --out another path"):
        check_writable(UNWRITABLE / name)


def test_a_device_is_accepted_and_the_check_leaves_no_file_behind(tmp_path):
    (tmp_path / "old.csv").write_text("kept")
    for path in (Path("/dev/null"), tmp_path / "old.csv", tmp_path / "new" / "out.csv"):
        check_writable(path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.csv", "kept")]
