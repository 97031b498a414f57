"""Stores tunings and fits: as table rows for queries, and as arrays in `state/` for later runs.

The arrays can be recomputed from the inputs, so a run sets aside an unreadable file and continues.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import UNNAMED
from loadfc.models.base import Candidate, Fit
from loadfc.timekeeping.clock import date_of
from loadfc.training.hindcast import Hindcast
from loadfc.training.refit import FittedModel
from loadfc.training.tuning import Tuning
from loadfc.weather.station_mix import StationMix
from loadfc.weather.weather_statistics import WeatherStatistics
from loadfc.weather.weights import WeatherWeight
from storage.files.atomic import StoreError, write_whole
from storage.store import SiteStore
from storage.tables import MODELS, TUNINGS, WEATHER_EFFECTS, WEATHER_WEIGHTS

_FITS_KEPT = 10
_FALLBACK = "naive"
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)
_STAMP = "%Y%m%dT%H%M%S%fZ"
# These names are part of the stored format, so they must not change.
_FINGERPRINT_KEY = "glimpse"
_HINDCAST_PREFIX = "record."
_WEATHER_PREFIX = "weather."
_STATIONS_PREFIX = "stations."


def save_tuning(store: SiteStore, tuning: Tuning) -> None:
    path = _path(store, "tuning", tuning.as_of, tuning.tuning_id)
    if _read_tuning(store, path):
        path.touch()  # among tunings with the same time, the most recently saved one is used
        return
    _record_tuning(store, tuning)
    metadata = {name: getattr(tuning, name) for name in ("model", "signature", "first_day_number", "scored_days")}
    metadata |= {
        "as_of": tuning.as_of.isoformat(),
        _FINGERPRINT_KEY: tuning.fingerprint,
        "ranking": [{"settings": one.hyperparameters, "mape_pct": one.mape_pct} for one in tuning.ranking],
    }
    metadata |= {"weather_weights": tuning.weather_weights} if tuning.weather_weights else {}
    _write(path, metadata, tuning.fit, tuning.hindcast, stations=tuning.stations)


def save_fit(store: SiteStore, fitted: FittedModel, weather_effects: pd.DataFrame) -> None:
    path = _path(store, "fit", fitted.as_of, fitted.model_id)
    if path.exists():
        return
    tuning = fitted.tuning
    if not (tuning_path := _path(store, "tuning", tuning.as_of, tuning.tuning_id)).exists():
        save_tuning(store, tuning)
    if fitted.model_id not in set(store.versions(MODELS, fitted.as_of, ("model_id",))["model_id"]):
        _record_fit(store, fitted, weather_effects)
    names = ("uses_infections", "first_day_number", "last_day_number", "training_days")
    metadata = {name: getattr(fitted, name) for name in names}
    metadata |= {"as_of": fitted.as_of.isoformat(), "tuning": tuning_path.name}
    _write(path, metadata, fitted.fit, fitted.recent, fitted.weather)


def record_fallback(store: SiteStore, fitted: FittedModel, weather_effects: pd.DataFrame) -> None:
    """Store the table rows of a fallback fit. Each run fits its own fallback, so the arrays are not kept."""
    _record_tuning(store, fitted.tuning)
    _record_fit(store, fitted, weather_effects)


def stored_tunings(store: SiteStore, model: str, as_of: pd.Timestamp) -> Iterator[Tuning]:
    """Yield the tunings that were made by `as_of`, newest first."""
    return filter(None, map(partial(_read_tuning, store), _newest_first(store, "tuning", model, as_of)))


def newest_fit(store: SiteStore, model: str, as_of: pd.Timestamp, loaded: Tuning | None = None) -> FittedModel | None:
    """Return the newest fit made by `as_of`. If it belongs to the `loaded` tuning, that is not read again."""
    fits = (_read_fit(store, path, loaded) for path in _newest_first(store, "fit", model, as_of))
    return next(filter(None, fits), None)


def tuning_named(store: SiteStore, tuning_id: str) -> Tuning | None:
    return next(map(partial(_read_tuning, store), store.state_folder.glob(f"tuning_*_{tuning_id}.npz")), None)


def prune_fits(store: SiteStore, model: str) -> None:
    """Delete all but the newest fits, and the tunings of fallbacks. `model` is the site's configured model."""
    if model != _FALLBACK:
        _drop_fallbacks(store)
    for path in sorted(store.state_folder.glob("fit_*.npz"))[:-_FITS_KEPT]:
        path.unlink(missing_ok=True)


def _drop_fallbacks(store: SiteStore) -> None:
    """A tuning that a later run reused dates from when this was the site's model, so it stays for `recompute`."""
    if not (paths := list(store.state_folder.glob(f"*_{_FALLBACK}-*.npz"))):
        return
    fits = store.current(MODELS).merge(store.current(TUNINGS)[["tuning_id", "tuned_at"]], on="tuning_id")
    reused = set(fits["tuning_id"][fits["fitted_at"] > fits["tuned_at"]])
    for path in paths:
        if path.name.startswith("fit_") or path.stem.split("_")[2] not in reused:
            path.unlink(missing_ok=True)


def _record_tuning(store: SiteStore, tuning: Tuning) -> None:
    stamps = {"tuning_id": tuning.tuning_id, "tuned_at": tuning.as_of, "written_at": pd.Timestamp.now("UTC")}
    weights = [each._asdict() | {"name": each.name or UNNAMED} | stamps for each in tuning.weather_weights]
    store.append(WEATHER_WEIGHTS, weights)
    ranking = pd.DataFrame(
        {
            "rank": range(1, len(tuning.ranking) + 1),
            "settings": [json.dumps(candidate.hyperparameters) for candidate in tuning.ranking],
            "score_mape_pct": [candidate.mape_pct for candidate in tuning.ranking],
        }
    )
    store.append(
        TUNINGS, ranking.assign(**stamps, model=tuning.model, note=tuning.note, scored_days=tuning.scored_days)
    )


def _record_fit(store: SiteStore, fitted: FittedModel, weather_effects: pd.DataFrame) -> None:
    tuning = fitted.tuning
    shared = {"model_id": fitted.model_id, "fitted_at": fitted.as_of, "written_at": pd.Timestamp.now("UTC")}
    row = {
        "model": tuning.model,
        "tuning_id": tuning.tuning_id,
        "settings": json.dumps(tuning.hyperparameters),
        "score_mape_pct": tuning.ranking[0].mape_pct,
        "training_start": date_of(fitted.first_day_number),
        "training_end": date_of(fitted.last_day_number),
        "training_days": fitted.training_days,
        "uses_infections": fitted.uses_infections,
    }
    store.append(WEATHER_EFFECTS, weather_effects.assign(**shared))
    # This row goes last, because `save_fit` takes it to mean that both tables are written.
    store.append(MODELS, [row | shared])


def _path(store: SiteStore, kind: str, as_of: pd.Timestamp, identity: str) -> Path:
    return store.state_folder / f"{kind}_{as_of.tz_convert('UTC'):{_STAMP}}_{identity}.npz"


def _newest_first(store: SiteStore, kind: str, model: str, as_of: pd.Timestamp) -> Iterator[Path]:
    by_stamp: dict[str, list[Path]] = {}
    for path in store.state_folder.glob(f"{kind}_*_{model}-*.npz"):
        by_stamp.setdefault(path.name.split("_")[1], []).append(path)
    for stamp in sorted(by_stamp, reverse=True):
        if stamp <= f"{as_of.tz_convert('UTC'):{_STAMP}}":
            paths = by_stamp[stamp]
            yield from paths if len(paths) == 1 else sorted(paths, key=lambda path: -path.stat().st_mtime)


def _write(
    path: Path,
    metadata: dict[str, Any],
    fit: Fit,
    hindcast: Hindcast,
    weather: WeatherStatistics | None = None,
    stations: StationMix | None = None,
) -> None:
    arrays: dict[str, Any] = {f"fit.{name}": values for name, values in fit.items()}
    arrays |= {_HINDCAST_PREFIX + name: values for name, values in vars(hindcast).items()}
    arrays |= {_WEATHER_PREFIX + name: values for name, values in (weather.arrays() if weather else {}).items()}
    arrays |= {_STATIONS_PREFIX + name: values for name, values in (stations.arrays() if stations else {}).items()}
    buffer = io.BytesIO()
    np.savez(buffer, facts=np.array(json.dumps(metadata)), **arrays)
    write_whole(path, buffer.getbuffer())


def _read(path: Path) -> tuple[dict[str, Any], Fit, Hindcast]:
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:
        fit, hindcast, weather, stations = (
            {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
            for prefix in ("fit.", _HINDCAST_PREFIX, _WEATHER_PREFIX, _STATIONS_PREFIX)
        )
        metadata = json.loads(str(arrays["facts"]))
    metadata["as_of"] = pd.Timestamp(metadata["as_of"])
    metadata |= {"weather": WeatherStatistics.from_arrays(weather)} if weather else {}
    metadata |= {"stations": StationMix.from_arrays(stations)} if stations else {}
    return metadata, fit, Hindcast(int(hindcast.pop("first_day_number")), **hindcast)


def _read_tuning(store: SiteStore, path: Path) -> Tuning | None:
    with _unless_unreadable(store, path):
        metadata, fit, hindcast = _read(path)
        ranking = [Candidate(one["settings"], one["mape_pct"]) for one in metadata.pop("ranking")]
        fingerprint = metadata.pop(_FINGERPRINT_KEY)
        metadata["weather_weights"] = tuple(WeatherWeight(*each) for each in metadata.get("weather_weights", ()))
        return Tuning(**metadata, ranking=ranking, fit=fit, hindcast=hindcast, fingerprint=fingerprint)
    return None


def _read_fit(store: SiteStore, path: Path, loaded: Tuning | None) -> FittedModel | None:
    with _unless_unreadable(store, path):
        metadata, fit, recent = _read(path)
        tuning_path = path.with_name(metadata.pop("tuning"))
        is_loaded = loaded and tuning_path == _path(store, "tuning", loaded.as_of, loaded.tuning_id)
        tuning = loaded if is_loaded else _read_tuning(store, tuning_path)
        return FittedModel(**metadata, tuning=tuning, fit=fit, recent=recent) if tuning else None
    return None


@contextmanager
def _unless_unreadable(store: SiteStore, path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        pass  # never made, or pruned
    except _UNREADABLE as error:
        # Only a damaged file is set aside. An error of the operating system may be temporary.
        if store.sets_aside and (isinstance(error, IsADirectoryError) or not getattr(error, "errno", None)):
            with suppress(StoreError):
                store.move_aside(path, "state")
                return
        store.warnings.append(f"{path} could not be read ({type(error).__name__}), and was skipped.")
