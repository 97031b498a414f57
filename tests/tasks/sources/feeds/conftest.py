from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import pandas as pd
import pytest

from loadfc import Site
from loadfc.data.schema import conform
from tasks.sources.base import Request
from tasks.sources.http import service
from tasks.sources.http.client import Client
from tasks.sources.registry import SOURCES
from tests.tasks.sources.conftest import QUICK


@pytest.fixture
def warnings():
    """What the sources have warned of in this test's `read`s."""
    return []


@pytest.fixture
def clock(monkeypatch):
    """Stands in for the clock by which requests are paced."""
    fake = SimpleNamespace(seconds=1e9, time=lambda: fake.seconds)
    fake.sleep = lambda seconds: setattr(fake, "seconds", fake.seconds + seconds)
    monkeypatch.setattr(service, "time", fake)
    return fake


@pytest.fixture
def read(services, warnings):
    """Reads a source from the stand-ins, between two local midnights, and conforms the rows as a run does."""

    def read_source(source, start, end, series=None, timezone="Asia/Tokyo", client=None, **settings):
        feed = SOURCES[source](**{"base_url": services.url, **settings})
        series = series or feed.provides[0]
        start, end = (pd.Timestamp(day, tz=timezone).to_pydatetime() for day in (start, end))
        site = Site(timezone=timezone, country="JP")
        request = Request(
            series, site, services.now.to_pydatetime(), start=start, end=end, folder=Path(), warnings=warnings
        )
        return conform(feed.read(request, client or Client(QUICK)), series, site, feed.known_after(series))

    return read_source


@pytest.fixture
def redirected(services):
    """Wrap a client so that a feed with its public address reaches the mock services instead.

    `adjust` receives each `Service` that the feed declares, and returns the one to use.
    """

    def local(url):
        return services.url + urlsplit(url).path

    def wrap(client, adjust=lambda service: service):
        return SimpleNamespace(
            calling=lambda service, *cost: wrap(client.calling(adjust(service), *cost)),
            read=lambda parse, url, *more, **options: client.read(parse, local(url), *more, **options),
            read_cached=lambda parse, call, *more: client.read_cached(parse, replace(call, url=local(call.url)), *more),
        )

    return wrap
