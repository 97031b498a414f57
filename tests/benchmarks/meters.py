"""A fleet of synthetic sites with three years of history, in files that grow. It also runs on a release's code."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

import loadfc

ZONE = "Europe/Berlin"
FIRST_RUN = pd.Timestamp("2024-06-14 09:00", tz=ZONE)
SITE = loadfc.Site(timezone=ZONE, country="DE")
SERIES = ("load", "weather", "weather_forecast")


def series_of(minutes):
    from deployments.demo.synthetic import synthetic_series  # a release has it elsewhere

    return synthetic_series(SITE, date(2021, 6, 14), date(2024, 6, 30), interval_minutes=minutes)


class Fleet:
    """Sites of a few `kinds`, which differ by noise. Each has paths of its own, so no run shares their parsing."""

    def __init__(self, folder, series, count, kinds=2, model="adaptive"):
        self.folder, self.kinds, self.names = folder, min(kinds, count), [f"meter-{n:05}" for n in range(count)]
        step = series["load"]["timestamp"].diff().iloc[1]
        self._known_at = {
            "load": series["load"]["timestamp"] + step + timedelta(hours=1),
            "weather": series["weather"]["timestamp"] + timedelta(hours=1),
            "weather_forecast": series["weather_forecast"]["issued_at"],
        }
        self._series, self._written, self._model = series, dict.fromkeys(SERIES, 0), model
        for number, name in enumerate(self.names):
            (folder / name).mkdir(parents=True)
            for each in SERIES:
                path = folder / name / f"{each}.csv"
                if number < self.kinds:
                    path.write_text(",".join(series[each].columns) + "\n")
                else:
                    path.hardlink_to(folder / self.original_of(number) / path.name)
        self.config = self.configure("workers = 1")

    def original_of(self, number):
        return self.names[number % self.kinds]

    def configure(self, top, files="."):
        sources = (f"{each} = {{ source = 'file', path = '{files}/{{site}}/{each}.csv' }}" for each in SERIES)
        lines = [top, "[defaults]", f"timezone = '{ZONE}'", "country = 'DE'", f"model = '{self._model}'", *sources]
        path = self.folder / "loadfc.toml"
        path.write_text("\n".join([*lines, *(f"[sites.{name}]" for name in self.names)]))
        return path

    def advance(self, now):
        """Append the rows that have come by then."""
        for each in SERIES:
            count = int((self._known_at[each] <= now).sum())
            rows = self._series[each][self._written[each] : count]
            rows = rows.astype(dict.fromkeys(rows.select_dtypes("datetimetz"), str))
            for seed, name in enumerate(self.names[: self.kinds]):
                noise = np.random.default_rng([seed, count]).normal(1, 0.005, len(rows))
                own = rows.assign(load=(rows["load"] * noise).round(2)) if each == "load" else rows
                own.to_csv(self.folder / name / f"{each}.csv", index=False, mode="a", header=False)
            self._written[each] = count
