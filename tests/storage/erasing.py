"""A store with rows in every table and every kind of file, a search of all of it, and kills at each change of a file.

`python -m tests.storage.erasing` kills `forget` and `rename` at every such change. The tests take a sample.
"""

import gzip
import io
import json
import os
import shutil
import signal
import sys
import tempfile
import zipfile
from contextlib import redirect_stdout
from datetime import time
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from storage.files import layout, manifest, parquet
from storage.files.atomic import write_whole
from storage.files.run_files import write_run_file
from storage.maintenance import retirement
from storage.records.meters import meters_folder
from storage.store import Store
from storage.tables import CONTRACTS, METER_LOADS, TABLES, TOTAL_FORECASTS
from tasks.settings.ownership import claim_names
from tasks.settings.settings_file import read_settings
from tests.forkserver import PROCESSES
from tests.sites import site_table, write_config

NAME, OTHERS = "acme", ("acme-2", "Acme", "the acme", "acmes")
READING = 1234.56789  # every figure of NAME, and of nobody else
_PROSE = ("message", "reason", "error", "note", "acknowledged_reason")


def made_up_rows(table, owner, day):
    """One row in which each column has a value of its type. The others' texts name both NAME and their owner."""
    at = pd.Timestamp("2024-06-01", tz="UTC") + pd.Timedelta(days=day)
    by_type = {
        "timestamp": at,
        "date": at.date(),
        "time64": time(12),
        "double": READING if owner == NAME else 1.5,
        "int": 60,
        "bool": False,
        "list": [],
        "string": "x",
    }
    row = {each.name: next(by_type[k] for k in by_type if str(each.type).startswith(k)) for each in table.schema}
    row |= dict.fromkeys(_PROSE, f"It lacks {NAME}, and has {owner}.") | {"site": owner, "meter": owner}
    return pa.Table.from_pylist([row | {"member_names": json.dumps([NAME, owner])}], table.schema)


def full_store(folder, tables=TABLES, others=OTHERS):
    """Return the settings file, which no longer has NAME."""
    names = sorted([NAME, *others])
    claim_names(read_settings(write_config(folder, *map(site_table, names))), None)
    store = Store.open(folder / "store")
    for table in tables:
        if table.owner != "site":
            rows = pa.concat_tables(made_up_rows(table, name, 0) for name in names)
            parquet.add_file(meters_folder(store.folder, table), table, rows)
            continue
        for name in names:
            own = store.site(name).folder(table)
            parquet.add_file(own.with_name(layout.slug(name)), table, made_up_rows(table, name, 0))  # format 1
            with patch.object(retirement, "READER_GRACE_SECONDS", 0):
                retirement.retire([parquet.add_file(own, table, made_up_rows(table, name, 1)) for _ in range(2)][:1])
        shared = {name: [made_up_rows(table, name, 2)] for name in names}
        write_run_file(layout.runs_folder(store.folder, table.name), table, shared)
    for name in names:
        write_whole(store.site(name).state_folder / "read_load.json", json.dumps({"path": f"{name}.csv"}).encode())
        write_whole(store.folder / "damaged" / layout.slug(name) / "loads" / "a.parquet", name.encode())
        write_whole(store.folder / "locks" / f"{layout.slug(name)}.inputs.lock", b"")
    for path in (
        "damaged/_store/loads/a.parquet",
        "raw/cache/ab",
        "data/loads/+runs/.a.partial",
    ):
        write_whole(store.folder / path, f"{NAME} {READING}".encode())
    write_whole(store.folder / "raw" / "2024-06-01" / "load.csv.gz", gzip.compress(str(READING).encode()))
    for path in ("locks/runs/intraday-ab.sites", "state/_meters/progress.json"):
        write_whole(store.folder / path, json.dumps(names).encode())
    return write_config(folder, *map(site_table, others))


def files_with(root, *texts, besides=()):
    """Return the files whose path or unpacked content has one of the texts, other than as a part of `besides`."""
    found = []
    for path in root.rglob("*"):
        content = str(path.relative_to(root)).encode() + b"\n" + (_unpacked(path) if path.is_file() else b"")
        for other in besides:
            for spelling in (layout.site_folder_name(other), layout.slug(other), other):
                content = content.replace(spelling.encode(), b"")
        if any(str(text).encode(encoding) in content for text in texts for encoding in ("utf-8", "utf-32-le")):
            found.append(str(path.relative_to(root)))
    return found


def _unpacked(path):
    content = path.read_bytes()
    if content.startswith(b"PAR1"):
        return repr(pq.ParquetFile(path).read().to_pydict()).encode()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return b"".join(map(archive.read, archive.namelist()))
    return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content


def stored_rows(root):
    """Return the distinct rows of all tables, each as a dictionary with its table's name, by key."""
    rows = {}
    for path in manifest.data_files(root):
        (table,) = [table for table in TABLES if table.name == path.parents[1].name]
        for row in parquet.read_parquet(path, table).to_pylist():
            key = (row[table.owner], table.name, *(row[name] for name in (*table.key, table.version)))
            assert rows.setdefault(key, row) == row, "a reader would count two different versions of this row"
    return rows


def figures(rows, besides=()):
    """Return the rows of all other owners, without the texts that may name a site."""
    texts = (*_PROSE, "member_names", "site")
    return {
        key: {name: value for name, value in row.items() if name not in texts}
        for key, row in rows.items()
        if key[0] not in besides
    }


def _run(arguments, kill_at=None):
    from deployments.cli import main

    changes = count(1)

    def kill_in_time(event, _):
        if event in ("os.rename", "os.remove", "os.rmdir", "os.utime") and next(changes) == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)

    if kill_at:
        sys.addaudithook(kill_in_time)
    # Building the views takes most of the time, and is one atomic replacement.
    with (
        patch.object(retirement, "READER_GRACE_SECONDS", 0),
        patch("storage.views.build_database"),
        patch("signal.signal"),
        redirect_stdout(io.StringIO()),
    ):
        assert main(arguments) == 0


def kill_sweep(folder, command, every):
    """Kill the command at every so many changes of a file, each time on a new copy. Return the number of kills."""
    original, copy, new = folder / "original", folder / "copy", "Acme Ltd"
    full_store(original, [TOTAL_FORECASTS, METER_LOADS, CONTRACTS], OTHERS[:1])
    before = stored_rows(original / "store")
    arguments = ["forget", NAME, "--yes"] if command == "forget" else ["rename", NAME, new]
    arguments += ["--config", str(copy / "loadfc.toml")]

    def fresh_copy():
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(original, copy, symlinks=True)

    fresh_copy()
    _run(arguments)
    expected = stored_rows(copy / "store")
    for kills in count():
        fresh_copy()
        process = PROCESSES.Process(target=_run, args=(arguments, 1 + kills * every))
        process.start()
        process.join()
        left = stored_rows(copy / "store")
        assert figures(left, [NAME, new]) == figures(before, [NAME])
        assert manifest.missing_files(copy / "store") == []
        if command == "rename":  # each row is under one name or both
            assert {key[1:] for key in left if key[0] in (NAME, new)} == {key[1:] for key in before if key[0] == NAME}
        _run(arguments)
        assert (stored_rows(copy / "store"), manifest.missing_files(copy / "store")) == (expected, [])
        if command == "forget":
            assert files_with(copy / "store", NAME, READING, besides=OTHERS[:1]) == []
        else:
            assert (Store(copy / "store").site(new).state_folder / "read_load.json").exists()
        if process.exitcode != -signal.SIGKILL:
            break
    assert process.exitcode == 0
    return kills


if __name__ == "__main__":
    from tests.storage import erasing  # under this name, which the killed processes can import

    for each in sys.argv[1:] or ("forget", "rename"):
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{each}: {erasing.kill_sweep(Path(scratch), each, 1)} kills, and no row lost", flush=True)
