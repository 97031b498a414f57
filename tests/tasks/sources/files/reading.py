"""Read files from a folder through the `file` source."""

from datetime import timedelta

from loadfc import Site
from loadfc.data.schema import conform
from tasks.sources.base import Request
from tasks.sources.files.source import FileSource
from tasks.sources.http.client import Client
from tests.loadfc.io.samples import NOW, ZONE


def request(folder, series="load", zone=ZONE, now=NOW):
    return Request(
        series, Site(timezone=zone, country="DE"), now, start=now - timedelta(days=1), end=now, folder=folder
    )


def read_path(folder, path, series="load", zone=ZONE, now=NOW, client=None, **settings):
    wanted = request(folder, series, zone, now)
    rows = FileSource(path=path, **settings).read(wanted, client or Client())
    return conform(rows, series, wanted.site, timedelta(0))
