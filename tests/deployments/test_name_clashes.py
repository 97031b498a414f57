"""A user's own `tasks`, `flows` or `storage` beside loadfc's packages of those names."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sites import command, environment

ROOT = Path(__file__).parents[2]


def write(path, text="raise SystemExit('the wrong module')"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)


def python(folder, code):
    """Run Python with the folder on its import path, as it is for a user's script."""
    variables = environment(PYTHONSAFEPATH="", PYTHONPATH=str(ROOT))
    return subprocess.run([sys.executable, "-c", code], cwd=folder, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["tasks.py", "tasks/__init__.py", "storage.py", "flows/daily.py"])
def test_importing_a_flow_names_the_clashing_file_and_the_remedy(tmp_path, name):
    write(tmp_path / name)
    error = python(tmp_path, "import flows.daily").stderr.splitlines()[-1]
    assert error.startswith(f"ImportError: {tmp_path / name} ")
    assert "Rename it" in error


def test_the_command_names_a_clashing_file_on_the_import_path(tmp_path):
    write(tmp_path / "flows" / "__init__.py")
    done = command("status", env=environment(PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)])))
    assert (done.returncode, f"{tmp_path / 'flows' / '__init__.py'} hides" in done.stderr) == (2, True)


@pytest.mark.parametrize("package", ["deployments", "flows", "tasks", "storage"])
def test_a_users_folder_without_an_init_file_can_still_be_imported(tmp_path, package):
    write(tmp_path / package / "mine.py", "print('mine')")
    assert python(tmp_path, f"import {package}.mine").stdout == "mine\n"
