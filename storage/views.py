"""Defines `loadfc.duckdb`. It holds only views over the Parquet files, so no client can block a run."""

import glob
import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from loadfc.data.input_kinds import InputKind, kind_of
from storage import tables
from storage.accuracy import site_accuracy_sql, total_accuracy_sql
from storage.files import manifest
from storage.files.atomic import StoreError, explained_write, partial_path, write_whole
from storage.files.layout import COLUMNS_FILE, FORMAT_1_FOLDERS, NAMED, UNNAMED
from storage.published import counted_issue_sql, latest_intervals_sql
from storage.tables import COLUMNS, Table

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

DATABASE_NAME = "loadfc.duckdb"
_MOVED = "This store was copied or moved. Open its loadfc.duckdb directly, or run `loadfc status` on it first."
_INCOMPLETE = f"This copy of the store is incomplete: files of the table {{}} are missing. {manifest.REMEDY}"
_SQL_TYPES = {
    "string": "VARCHAR",
    "double": "DOUBLE",
    "int64": "BIGINT",
    "bool": "BOOLEAN",
    "date32[day]": "DATE",
    "time64[us]": "TIME",
    "timestamp[us]": "TIMESTAMP",
    "timestamp[us, tz=UTC]": "TIMESTAMPTZ",
    "list<item: string>": "VARCHAR[]",
    "list<item: double>": "DOUBLE[]",
}
DIGEST_NAME = "views.sha256"
_DIGEST_PREFIX = b"manifest "  # releases that keep no manifest write the digest without it


def view_definitions(folder: Path, has_manifest: bool, is_backup: bool = False) -> dict[str, str]:
    """Return each view's query by name, for the store in `folder`.

    In a copy or a backup, a query fails if its table lacks a file. In a store that is in service, runs report that
    instead, so that queries stay fast and a lost old file does not keep the desk from tomorrow's forecast.
    """
    # DuckDB keeps its temporary folder beside the database that was opened. That finds the files of a
    # store that has been moved. An attached database has only the path from when the views were made.
    made_in = _text(f"{folder}/")
    opened = "current_setting('temp_directory')"
    here = (
        f"(CASE WHEN ends_with({opened}, '{DATABASE_NAME}.tmp') THEN left({opened}, -{len(DATABASE_NAME) + 4}) "
        f"ELSE {made_in} END)"
    )
    pattern = rf"regexp_replace({here}, '[*?\[]', '[\0]', 'g')"
    paths = f"(SELECT list(path) FROM duckdb_databases() WHERE ends_with(path, '{DATABASE_NAME}'))"
    # Fail rather than answer from another store's files.
    own = f"list_contains({paths}, {here} || '{DATABASE_NAME}') AND (len({paths}) = 1 OR {here} = {made_in})"
    guard = f"CASE WHEN {own} THEN true ELSE error({_text(_MOVED)}) END"
    is_copy = "true" if is_backup else f"{here} <> {made_in}"
    return _definitions(
        pattern, lambda table: f"{guard} AND {_completeness(table, pattern, is_copy)}" if has_manifest else guard
    )


def direct_definitions(folder: Path, sites: Sequence[str] = ()) -> dict[str, str]:
    """Return the views for a connection to any other database, optionally restricted to `sites`."""
    condition = f"site IN ({', '.join(map(_text, sites))})" if sites else "true"
    return _definitions(_text(glob.escape(f"{folder}/")), lambda table: condition if table.owner == "site" else "true")


def keep_database_current(folder: Path) -> None:
    """Replace the database, by rename, if it is missing or was made for another folder or other views."""
    definitions = view_definitions(folder, manifest.is_kept(folder))
    digest = _DIGEST_PREFIX + hashlib.sha256(repr(definitions).encode()).hexdigest().encode()
    path, marker = folder / DATABASE_NAME, folder / DIGEST_NAME
    with suppress(OSError):
        with path.open("rb") as file:
            is_database = file.read(12)[8:] == b"DUCK"
        if is_database and marker.read_bytes() == digest:
            return
    build_database(path, definitions)
    write_whole(marker, digest)


def was_opened_by_older_release(folder: Path) -> bool:
    """Return True if a release that keeps no manifest was the last to open the store. Each rebuilds the views."""
    try:
        return re.fullmatch(b"[0-9a-f]{64}", (folder / DIGEST_NAME).read_bytes()) is not None
    except OSError:
        return False


def _completeness(table: Table, folder_sql: str, is_wanted_sql: str) -> str:
    """Return a condition that raises an error where `manifest.missing_files` would find a file of this table."""
    # One glob lists its patterns in order. An entry counts only if it is there both before and after the data is
    # listed, because a client that reaches a live store by another path sees files come and go meanwhile.
    marker, comma = _text(manifest.COMPLETE_MARKER), manifest.SEPARATOR
    entries = f"{manifest.FOLDER}/{table.name}/[!.]*{comma}*"
    patterns = (entries, f"data/{table.name}/**", entries)
    places = [marker, *(f"CASE WHEN {is_wanted_sql} THEN {_text(each)} ELSE {marker} END" for each in patterns)]
    listing = f"glob([{', '.join(f'{folder_sql} || {place}' for place in places)}])"
    name = f"array_to_string(parse_path(replace(replace(file, '{comma}', '/'), '.parquet', ''))[-2:], '/')"
    files = (
        f"SELECT {name} AS name, bool_or(ends_with(file, '.parquet')) AS is_stored, "
        f"count_if(contains(parse_filename(file), '{comma}')) > 1 AS is_listed FROM {listing} GROUP BY 1"
    )
    is_whole = f"count(*) FILTER (is_listed AND NOT is_stored) = 0 AND count(*) FILTER (name = {marker}) > 0"
    failure = f"error({_text(_INCOMPLETE.format(table.name))})"
    return f"(SELECT CASE WHEN NOT ({is_wanted_sql}) OR ({is_whole}) THEN true ELSE {failure} END FROM ({files}))"


def build_database(path: Path, definitions: dict[str, str]) -> None:
    import duckdb  # imported late, because a run does not otherwise need it

    partial = partial_path(path)
    try:
        # The older storage version opens in older clients too.
        with duckdb.connect(partial, config={"storage_compatibility_version": "v1.0.0"}) as connection:
            connection.execute("SET temp_directory = ?", [f"{path}.tmp"])  # where the views look for the files
            connection.begin()
            for name, query in definitions.items():
                _create_view(connection, name, query)
            connection.commit()
        with explained_write(path):
            path.with_name(f"{path.name}.wal").unlink(missing_ok=True)
            partial.replace(path)
    except duckdb.Error as error:
        raise StoreError(f"Cannot write {path}: {error}. Check the disk and the file named, then run again.") from None
    finally:
        partial.unlink(missing_ok=True)


def _create_view(connection: "DuckDBPyConnection", name: str, query: str) -> None:
    connection.execute(f"CREATE VIEW {name} AS {query}")
    columns = [column for column, *_ in connection.execute(f"DESCRIBE {name}").fetchall() if column in COLUMNS]
    connection.execute("".join(f'COMMENT ON COLUMN {name}."{each}" IS {_text(COLUMNS[each][1])};' for each in columns))


def _definitions(folder_sql: str, condition_sql: Callable[[Table], str]) -> dict[str, str]:
    def files(table: Table) -> str:
        def place(pattern: str) -> str:
            return f"{folder_sql} || 'data/{table.name}/{pattern}'"

        def scan(prefix: str, site: str) -> str:
            # Unlike *, ** skips symbolic links, so a merged file can leave the listing and still be opened.
            patterns = f"[{place(f'{prefix}/{COLUMNS_FILE}')}, {place(f'{prefix}*/**')}]"
            return (
                f"SELECT {site} AS site, {columns} FROM read_parquet({patterns}, {options}, "
                "filename = true) WHERE ends_with(filename, '.parquet')"
            )

        columns = ", ".join(f'"{name}"' for name in table.columns)
        options = "hive_partitioning = false" + (f", schema = {_schema_sql(table)}" if table.added else "")
        older = f"SELECT site, {columns} FROM read_parquet({place(f'{FORMAT_1_FOLDERS}/*.parquet')}, {options})"
        # A filter on the site then skips files by path. These folders are read last, because rows move into them.
        named = scan(NAMED, rf"url_decode(regexp_extract(filename, '{NAMED}([^./\\]*)[^/\\]*[/\\][^/\\]*$', 1))")
        return f"(FROM ({older} UNION ALL {scan(UNNAMED, 'site')} UNION ALL {named}) WHERE {condition_sql(table)})"

    def newest(source: str, key: str, order: str) -> str:
        return f"FROM {source} QUALIFY row_number() OVER (PARTITION BY site, {key} ORDER BY {order}) = 1"

    def current(table: Table) -> str:
        return newest(files(table), ", ".join(table.key), f"{table.version} DESC")

    def not_withdrawn(series: InputKind) -> str:
        values = ", ".join(f'"{name}"' for name in kind_of(series).values)
        return f"FROM ({current(tables.INPUT_TABLES[series])}) WHERE coalesce({values}) IS NOT NULL"

    def site_weather(series: InputKind) -> str:
        """One row for each time, whatever the number of stations. Impossible values count only if there is no other."""
        table = tables.INPUT_TABLES[series]
        key = [name for name in table.key if name != "station"]
        merged = {name: f"max({name})" for name in table.columns} | {name: name for name in key}
        for name in kind_of(series).values:
            merged[name] = f"coalesce(avg({name}) FILTER (flag IS NULL), avg({name}))"
        merged["flag"] = "CASE WHEN count(flag) = count(*) THEN max(flag) END"
        columns = ", ".join(f"{sql} AS {name}" for name, sql in merged.items() if name != "station")
        rows = not_withdrawn(series)
        return f"SELECT site, {columns}, count(*) AS stations FROM ({rows}) GROUP BY site, {', '.join(key)}"

    def at_gate(source: str) -> str:
        return f"FROM ({counted_issue_sql(source)}) WHERE before_gate"

    sites = (
        f"SELECT * EXCLUDE (written_at) FROM {files(tables.SITES)} "
        "QUALIFY row_number() OVER (PARTITION BY site ORDER BY written_at DESC) = 1"
    )

    def with_local_time(source: str) -> str:
        # Rows that an older release stored without a local time use the site's current time zone.
        local = "coalesce(target_local, timezone(sites.timezone, target_start)) AS target_local"
        return f"SELECT stored.* REPLACE ({local}) FROM ({source}) stored LEFT JOIN ({sites}) sites USING (site)"

    def last_versions(source: str) -> str:
        # A total with the same issue time replaces all rows of the earlier one, even at another resolution.
        last = "max(published_at) OVER (PARTITION BY site, kind, issued_at, target_date)"
        return f"SELECT DISTINCT * FROM {source} QUALIFY published_at = {last}"

    def of_meters(table: Table) -> str:
        places = ", ".join(
            f"{folder_sql} || 'data/{table.name}/{UNNAMED}{end}'" for end in (f"/{COLUMNS_FILE}", "*/**")
        )
        return (
            f"SELECT * EXCLUDE (filename) FROM read_parquet([{places}], hive_partitioning = false, filename = true) "
            f"WHERE ends_with(filename, '.parquet') AND {condition_sql(table)} QUALIFY row_number() OVER "
            f"(PARTITION BY meter, {table.key[0]} ORDER BY available_at DESC, fetched_at DESC) = 1"
        )

    totals = files(tables.TOTAL_FORECASTS)
    # While files are being merged a row is in two of them, so every view keeps one row for each key.
    forecasts = files(tables.FORECASTS)
    loads = (
        f"SELECT readings.* EXCLUDE (source), flags.flag, source FROM ({current(tables.LOADS)}) readings "
        f"LEFT JOIN ({current(tables.LOAD_FLAGS)}) flags USING (site, interval_start) WHERE load_mw IS NOT NULL"
    )
    named_totals = files(replace(tables.TOTAL_FORECASTS, columns=(*tables.TOTAL_FORECASTS.columns, "member_names")))
    return {
        "forecasts": with_local_time(f"SELECT DISTINCT * FROM {forecasts}"),
        "latest_forecasts": with_local_time(latest_intervals_sql(forecasts)),
        "gate_forecasts": with_local_time(at_gate(forecasts)),
        "daily_forecasts": current(tables.DAILY_FORECASTS),
        "total_forecasts": last_versions(totals),
        "gate_totals": at_gate(totals),
        "daily_totals": current(tables.DAILY_TOTALS),
        "outlooks": current(tables.OUTLOOKS),
        "sites": sites,
        "loads": loads,
        "load_versions": f"SELECT DISTINCT * FROM {files(tables.LOADS)}",
        **{
            table.name: site_weather(name) if kind_of(name).is_weather else not_withdrawn(name)
            for name, table in tables.INPUT_TABLES.items()
            if table is not tables.LOADS
        },
        "station_weather": not_withdrawn("weather"),
        "station_weather_forecasts": not_withdrawn("weather_forecast"),
        "meter_loads": of_meters(tables.METER_LOADS),
        "contracts": f"SELECT * EXCLUDE (withdrawn, implied) FROM ({of_meters(tables.CONTRACTS)}) "
        "WHERE NOT (withdrawn OR implied)",
        "models": f"SELECT * EXCLUDE (written_at) {current(tables.MODELS)}",
        "tunings": f"SELECT * EXCLUDE (written_at) {current(tables.TUNINGS)}",
        "weather_effects": f"SELECT * EXCLUDE (written_at) {current(tables.WEATHER_EFFECTS)}",
        "weather_weights": f"SELECT * EXCLUDE (written_at) {current(tables.WEATHER_WEIGHTS)}",
        "second_opinions": "SELECT * EXCLUDE (written_at) "
        + newest(files(tables.SECOND_OPINIONS), "issued_at, target_local, model", "available_at DESC, written_at DESC"),
        "alerts": f"SELECT * EXCLUDE (opening_sent_to, clearing_sent_to, written_at) {current(tables.ALERTS)}",
        "deliveries": f"SELECT DISTINCT * FROM {files(tables.DELIVERIES)}",
        "overrides": f"SELECT DISTINCT * FROM {files(tables.OVERRIDES)}",
        "accuracy": site_accuracy_sql(forecasts, f"({loads})"),
        "total_accuracy": total_accuracy_sql(named_totals, f"({loads})"),
    }


def _schema_sql(table: Table) -> str:
    """Describe the columns and their defaults to `read_parquet`. Unlike `union_by_name`, this opens no file."""
    types = {name: _SQL_TYPES[str(COLUMNS[name][0])] for name in (table.owner, *table.columns)}
    types["unused"] = "BOOLEAN"  # an analyst's DuckDB 1.2 crashes on a filter unless there is room for `filename`
    defaults = {name: _text(str(value)) for name, value in table.added if value is not None}
    entries = (
        f"'{name}': {{name: '{name}', type: '{kind}', default_value: {defaults.get(name, 'NULL::VARCHAR')}}}"
        for name, kind in types.items()
    )
    return f"MAP {{{', '.join(entries)}}}"


def _text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"
