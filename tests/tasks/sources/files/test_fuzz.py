"""Whatever is done to a file, the reader returns rows or raises its own error. FUZZ_ROUNDS sets a longer run."""

import io
import os
import random
import re
import zipfile
from contextlib import suppress

import pandas as pd
import pytest

from loadfc.errors import InputError
from tasks.sources.files.source import FileSource
from tasks.sources.files.tables import inspect
from tasks.sources.http.client import Client
from tests.loadfc.io.portals import PORTALS
from tests.loadfc.io.samples import AUTUMN, SPRING, iso, loads, table, times
from tests.loadfc.io.standards import green_button, gzipped, mscons, nem12, zipped
from tests.loadfc.io.test_forms import FORMS, SHEET, workbook
from tests.loadfc.io.test_meaning import EDGES, SAME, SUMS, TOTALS
from tests.tasks.sources.files.reading import request

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "25"))
HOURS, DAYS = times(AUTUMN, 60, days=2), times(minutes=1440, days=20)
WALL, TEMPS = HOURS.tz_localize(None), loads(49) / 200
SEEDS = {
    "load": [
        *FORMS.values(),
        *(table("time,kWh", times(day, 60).tz_localize(None)[:50], loads(50)) for day in (SPRING, AUTUMN)),
        workbook(Data=SHEET[:9]),
        pd.DataFrame({"time": HOURS, "load": TEMPS, "note": "a"}).to_parquet(compression=None),
    ],
    "standards": [nem12(), green_button(), mscons(), gzipped(nem12()), zipped({"a": FORMS["clean"], "b": mscons()})],
    "meanings": [
        *(text for text, _ in SUMS.values()),
        *SAME.values(),
        *(table("time,kWh", iso(EDGES), total) for total in TOTALS.values()),
        *(sample.text for portal in PORTALS if (sample := portal()).series == "load"),
    ],
    "events": [
        "start,end,name,mw,announced_at\n2024-03-30,2024-03-31,A,,\n2024-05-02 06:00,2024-05-02 18:00,B,1,2024-04-20\n"
    ],
    "drivers": [table("issued_at,time,value", WALL[::-1], WALL, TEMPS)],
    "reference": [table("issued_at,time,load", [WALL[0]] * 49, WALL, TEMPS)],
    "weather": [
        *(sample.text for portal in PORTALS if (sample := portal()).series == "weather"),
        table("time,temp,wind,radiation (MJ/m2)", WALL, TEMPS, TEMPS, TEMPS),
        table("date,hour,T", HOURS.date, HOURS.hour + 1, TEMPS),
        table("date,temp_max,temp_min", DAYS.strftime("%d/%m/%y"), TEMPS[:20], -TEMPS[:20]),
    ],
    "weather_forecast": [
        table("issued_at,time,temp", WALL[::-1], WALL, TEMPS),
        table("issued_at,date,temp_max", iso(DAYS), DAYS.date, TEMPS[:20]),
    ],
    "infections": [table("date,cases", DAYS.strftime("%d %b %Y"), range(20))],
}
TOKENS = [
    *'",;\t\n\r\0-+.:/ T(0',
    *("", "24:00", "9999", "0001", "1e999", "9" * 30, "nan", "²", "٣", "１", "年", "Z", "+23:59", "PM", "kWh", "°F"),
    *("Total", "date", "time", "load", "UTC", "2024-03-31 02:30", "45000", "1700000000", "Jan", "\n\n", "\ufeff"),
]
SETTINGS = [
    *[{}] * 12,
    *({"stamps": side} for side in ("start", "end")),
    *({"duplicates": rule} for rule in ("last", "sum")),
    *({"running_total": True}, {"table": 2}, {"columns": {"load": [2, -3]}}, {"unit": "kWh"}),
    *({"decimal": ","}, {"date_order": "ymd"}, {"interval": "1h"}, {"timezone": "America/Havana"}, {"separator": " "}),
    *({"encoding": "utf-16"}, {"columns": {"time": 2}}, {"columns": {"timestamp": 2}}, {"where": {"load": 1}}),
    *({"date_format": "%Y-%m-%d %H:%M"}, {"table": [1, -2]}, {"uneven_rows": True}, {"duplicates": "mean"}),
]


def mutate(data, chance):
    if data.startswith(b"PK") and b"xl/" in data and chance.random() < 0.8:
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(saved := io.BytesIO(), "w") as new:
            for name in old.namelist():
                new.writestr(name, mutate(old.read(name), chance) if "sheet1" in name else old.read(name))
        return saved.getvalue()
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(min(len(data), chance.choice([60, 10**6])) + 1)
        token, pieces = chance.choice(TOKENS).encode(), re.findall(rb"\w+|\W", data[at : at + 20]) or [b"0"]
        data = chance.choice(
            [
                data[:at] + token + data[at + chance.randrange(8) :],
                data[:at] + chance.randbytes(1) + data[at + 1 :],
                data[:at] + data[at + chance.randrange(200) :],
                data[:at],
                data.replace(chance.choice(pieces), token, chance.choice([1, -1])),
            ]
        )
    return data


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SEEDS)
def test_only_input_errors_escape(tmp_path, kind):
    series = "load" if kind in ("standards", "meanings") else kind
    accepted = 0
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        sample = chance.choice(SEEDS[kind])
        (tmp_path / "data").write_bytes(mutate(sample.encode() if isinstance(sample, str) else sample, chance))
        with suppress(InputError):
            inspect(FileSource(path="data", **chance.choice(SETTINGS)), request(tmp_path, series), Client())
            accepted += 1
    assert 0 < accepted < ROUNDS
