"""Every source, by the name that the `source` setting gives it."""

from tasks.sources.base import Source
from tasks.sources.feeds.eia import Eia
from tasks.sources.feeds.elexon import Elexon
from tasks.sources.feeds.energy_charts import EnergyCharts
from tasks.sources.feeds.entsoe import Entsoe
from tasks.sources.feeds.feed import Feed
from tasks.sources.feeds.infections import Idwr, Mhlw, Nhk, Who
from tasks.sources.feeds.japan_area import JapanArea
from tasks.sources.feeds.jma import Jma
from tasks.sources.feeds.met_norway import MetNorway
from tasks.sources.feeds.meteostat import Meteostat
from tasks.sources.feeds.open_meteo import OpenMeteo
from tasks.sources.feeds.tepco import Tepco
from tasks.sources.files.source import FileSource
from tasks.sources.sql.source import SqlSource

_LOAD = (JapanArea, Tepco, Entsoe, EnergyCharts, Elexon, Eia)
_WEATHER = (OpenMeteo, MetNorway, Meteostat, Jma)
_INFECTIONS = (Mhlw, Nhk, Idwr, Who)
FEEDS: dict[str, type[Feed]] = {feed.model_fields["source"].default: feed for feed in (*_LOAD, *_WEATHER, *_INFECTIONS)}
SOURCES: dict[str, type[Source]] = {"file": FileSource, "sql": SqlSource, **FEEDS}
