"""A path with `{station}`: which station each file belongs to, and how a bad file costs only its own station."""

import os
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd

from loadfc.errors import InputError, some_names
from loadfc.io.limits import check_limit
from loadfc.io.reader import ReadResult
from loadfc.io.series.stations import MAX_STATIONS, station_name
from tasks.sources.files.bookmark import Files, Groups

STATION = "{station}"
_SHARED_SETTINGS = (
    "Settings apply to every station. If only this one differs, correct its file. A header can give the unit, as in "
    '"temp (°F)".'
)
_TOKEN = re.compile(r"\{station\}|\*\*/|\[!?.[^]]*\]|.", re.DOTALL)
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*?", "?": "[^/]"}


def files_by_station(files: Files, path: str) -> Groups:
    """Group the files that the absolute `path` matches by the text in place of `{station}`. A `*` takes the least."""
    pattern = "".join(map(_as_regex, _TOKEN.findall(path))).replace(STATION, "(?P<station>[^/]+)", 1)
    matcher = re.compile(pattern.replace(STATION, "(?P=station)"), re.DOTALL)
    groups = defaultdict(list)
    for name, data in files:
        if found := matcher.fullmatch(name.replace(os.sep, "/")):
            groups[station_name(found["station"]) or "?"].append((name, data))
    if not groups:
        raise InputError(f"No file has a name in place of {STATION}. Correct `path`.", code="file_missing")
    check_limit(len(groups), MAX_STATIONS, "stations")
    return dict(groups)


def read_stations(groups: Groups, read: Callable[[Files], ReadResult]) -> ReadResult:
    """Read each station's files separately. One that cannot be read gives a warning, unless none can be."""
    results: dict[str, ReadResult] = {}
    errors: list[InputError] = []
    warnings: dict[str, dict[str, str]] = defaultdict(dict)  # by code and station
    for station, files in groups.items():
        try:
            results[station] = _of_one_station(read(files), files)
            for message, code in results[station].warnings:
                warnings[code].setdefault(station, message)
        except InputError as error:
            errors.append(error)
            message = f"Nothing new is taken from the station {station!r}. {error} {_SHARED_SETTINGS}"
            warnings[f"station_{error.code}"][station] = message
    if not results:
        raise errors[0]
    stations = np.repeat(list(results), [len(each.rows) for each in results.values()])
    return ReadResult(
        pd.concat([each.rows for each in results.values()], ignore_index=True).assign(station=stations),
        list(dict.fromkeys(note for each in results.values() for note in each.notes)),
        list(dict.fromkeys(text for each in results.values() for text in each.assumptions)),
        [(_first_of(messages), code) for code, messages in warnings.items()],
        {f"{key} at {name!r}": text for name, own in results.items() for key, text in own.interpretation.items()},
    )


def _as_regex(token: str) -> str:
    if token.startswith("[") and len(token) > 1:
        members = token[1:-1].removeprefix("!")
        return f"[{'^' * (members != token[1:-1])}{'-'.join(map(re.escape, members.split('-')))}]"
    return token if token == STATION else _WILDCARDS.get(token) or re.escape(token)


def _of_one_station(result: ReadResult, files: Files) -> ReadResult:
    if "station" in result.rows and result.rows["station"].nunique() > 1:
        message = f"{files[0][0]} has several stations. Choose one with `where`, or remove {STATION} from `path`."
        raise InputError(message, code="bad_station")
    return result


def _first_of(messages: dict[str, str]) -> str:
    first, *others = messages
    return messages[first] + (f" The same goes for {some_names(others)}." if others else "")
