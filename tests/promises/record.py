"""Records a release for the tests of the promises: python -m tests.promises.record COMMIT

That commit's own code writes tests/promises/releases/COMMIT/:

    interface.json   names, parameters, commands, presets, tables, flows and deployments
    every_key.toml   the settings that it accepted
    sites.tar.xz     settings, input files and store; as CSV, its tables (stored/) and what it published next (next/)
"""

import argparse
import json
import os
import re
import shutil
import sys
import tarfile
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path

import pyarrow.parquet as pq

from tests.promises import interface, scenario
from tests.promises.checkout import ROOT, check_out, imported_from, start_on

HERE = Path(__file__).parent
# These hold paths of the recording machine, and loadfc makes them again.
_LOCAL = ("loadfc.duckdb", "views.sha256", "locks", "prefect")
_QUIET_PREFECT = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", metavar="COMMIT")
    parser.add_argument("--in", dest="work", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        return record(arguments.work, arguments.commit)
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary).resolve()
        name = check_out(arguments.commit, work / "tree")
        if (target := HERE / "releases" / name).exists():
            sys.exit(f"{target} is recorded already. To record it again, remove it first.")
        environment = _QUIET_PREFECT | {"PREFECT_HOME": str(work / "prefect")}
        if start_on(work / "tree", __spec__.name, name, "--in", work, **environment).wait():
            sys.exit("Nothing was recorded.")
        shutil.copytree(work / "recorded", target)
    return print(f"Recorded {target}")


def record(work, commit):
    """Runs in a process of its own, which imports the release."""
    from prefect.settings import PREFECT_API_URL
    from prefect.testing.utilities import prefect_test_harness

    recorded, sites, later, scratch = folders = [work / name for name in ("recorded", "sites", "later", "scratch")]
    for folder in folders:
        folder.mkdir()
    project = tomllib.loads((work / "tree" / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    command = interface.Command(project["scripts"]["loadfc"])

    command("status", "--config", shutil.copy(HERE / "every_key.toml", scratch))
    if unused := _unused_keys(command, scratch):
        sys.exit(f"Add these to {HERE / 'every_key.toml'}: {', '.join(unused)}")
    shutil.copy(HERE / "every_key.toml", recorded)

    with prefect_test_harness(server_startup_timeout=180):
        os.environ["PREFECT_API_URL"] = PREFECT_API_URL.value()
        deployments = interface.deployments(command, scratch)
        scenario.write_store(command, sites)
        shutil.copytree(sites, later, dirs_exist_ok=True)
        for name, as_of in scenario.NEXT_RUNS:
            command(name, "--config", later / "loadfc.toml", "--as-of", as_of)

    offered = {
        "library": interface.library(),
        "results": interface.results(),
        "commands": interface.commands(command),
        "presets": interface.presets(command),
        "tables": interface.tables(sites),
        "flows": {path: interface.flow(path) for path in sorted({one["flow"] for one in deployments.values()})},
        "deployments": deployments,
        "next_runs": scenario.NEXT_RUNS,
    }
    (recorded / "interface.json").write_text(_json(offered) + "\n", encoding="utf-8")
    _export(sites, sites / "stored", offered["tables"])
    _export(later, sites / "next", ["forecasts"])
    _pack(sites, recorded / "sites.tar.xz", local_paths=(work, ROOT, sys.prefix))
    print(f"Ran {imported_from(work / 'tree')} modules, all of {commit}")


def _unused_keys(command, folder):
    """The keys and sources that the release offers when it refuses an unknown one, and that every_key.toml lacks."""

    def offered(text):
        (folder / "probe.toml").write_text(text, encoding="utf-8")
        printed = command.attempt("status", "--config", folder / "probe.toml")[1]
        return set(re.search(r"Choose among: (.*)\.", printed)[1].split(", "))

    def in_site(text):
        load = "" if text.startswith("load ") else "load = { source = 'file', path = 'load.csv' }"
        return offered(f"[sites.a]\ntimezone = 'UTC'\ncountry = 'DE'\nmodel = 'naive'\n{load}\n{text}")

    settings = tomllib.loads((HERE / "every_key.toml").read_text(encoding="utf-8"))
    used, sources = defaultdict(set), defaultdict(set)
    for site in [settings["defaults"], *settings["sites"].values()]:
        used["site"] |= set(site)
        used["paper"] |= set(site.get("paper", ()))
        for key, table in site.items():
            if key == "drivers":
                continue  # a table of named sources, whose keys are those of any file
            if isinstance(table, dict) and "source" in table:
                sources[key].add(table["source"])
                used[table["source"]] |= set(table)
            elif key == "load":
                used[settings["defaults"]["load"]["source"]] |= set(table)
    unused = {
        "top": offered("zzz = 1") - set(settings),
        "site": in_site("zzz = 1") - used["site"],
        "paper": in_site("paper.zzz = 1") - used["paper"],
    }
    unused["totals"] = in_site("[totals.t]\nzzz = 1") - set().union(*settings["totals"].values())
    unused["delivery"] = in_site("[[delivery]]\nzzz = 1") - set().union(*settings["delivery"])
    for key in settings.keys() - {"defaults", "sites", "totals"}:
        if isinstance(settings[key], dict):
            unused[key] = in_site(f"[{key}]\nzzz = 1") - set(settings[key])
    for key, names in sources.items():
        unused[f"{key}.source"] = in_site(f"{key} = {{ source = 'zzz' }}") - names
        unused |= {name: in_site(f"{key} = {{ source = '{name}', zzz = 1 }}") - used[name] for name in names}
    return sorted(f"{key} ({where})" for where, keys in unused.items() for key in keys)


def _export(folder, target, tables):
    target.mkdir()
    with scenario.connect(folder) as connection:
        for name in tables:
            rows = connection.sql(f"FROM {name} ORDER BY ALL")
            if not len(rows):
                sys.exit(f"The table {name} is empty. Give it rows in {scenario.__file__}.")
            rows.write_csv(str(target / f"{name}.csv"))


def _pack(folder, target, local_paths):
    files = [path for path in folder.rglob("*") if path.is_file()]
    files = [path for path in files if not set(path.relative_to(folder).parts) & set(_LOCAL)]
    with tarfile.open(target, "w:xz") as archive:
        # Like files side by side compress best.
        for path in sorted(files, key=lambda path: (path.suffix, path)):
            content = path.read_bytes()
            if path.suffix == ".parquet":
                content = str(pq.read_table(path).to_pydict()).encode()
            if any(str(local).encode(code) in content for local in local_paths for code in ("utf-8", "utf-32-le")):
                sys.exit(f"{path.relative_to(folder)} holds a path of this machine.")
            member = tarfile.TarInfo(path.relative_to(folder).as_posix())
            member.size, member.mtime = path.stat().st_size, int(path.stat().st_mtime)
            with path.open("rb") as file:
                archive.addfile(member, file)


def _json(value, indent=""):
    """JSON with each list, and each small object, on one line."""
    line = json.dumps(value, ensure_ascii=False)
    if not isinstance(value, dict) or len(line) <= 90:
        return line
    inner = indent + "  "
    items = [f"{inner}{json.dumps(key, ensure_ascii=False)}: {_json(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(items) + f"\n{indent}}}"


if __name__ == "__main__":
    main()
