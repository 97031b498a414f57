"""The load source of a site that is made of meters."""

from collections.abc import Mapping
from typing import Literal

import pandas as pd

from loadfc.data.input_kinds import InputKind
from loadfc.errors import InputError
from tasks.sources.base import Request, Source
from tasks.sources.http.client import Client


class MeterLoad(Source):
    """It has the `delay` and `stale_after` of `[meters]`. A run reads that source once, for all of its sites."""

    provides = ("load",)
    windowed = False

    source: Literal["meters"] = "meters"

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        raise InputError("This site's load is the sum of its meters. `loadfc run` reads them from [meters].")


def has_meters(sources: Mapping[InputKind, Source]) -> bool:
    """Return True if these are the sources of a site that is made of meters."""
    return isinstance(sources.get("load"), MeterLoad)
