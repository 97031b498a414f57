"""The part of `loadfc init` that recognises a file of many meters, and writes its `[meters]` table."""

from loadfc.errors import InputError
from loadfc.io.cells.column_names import WEATHER_ROLES
from loadfc.io.series.meter_rows import MeterReader
from tasks.fetch.meters.pieces import Pieces
from tasks.run.context import SiteRun
from tasks.sources.files.source import FileSource

METERS_KEYS = [
    'stale_after = "7d"       # a meter may be this much later than that before it is an alert',
    '# estimated = ["E"]      # the values of a `quality` column that mark an estimate',
    "",
    "# Each meter is a site. To forecast meters together, and from the day each joins until it leaves, list them in",
    "# a file with the columns meter,start,end,site.",
    "# [contracts]",
    '# source = "file"',
    '# path = "contracts.csv"',
    "",
    "# [totals.portfolio]",
    '# sites = "all"',
]


def has_many_meters(run: SiteRun, source: FileSource) -> bool:
    """Return True if the start of the file has a `meter` column, or several columns that can only be meters."""
    reader = MeterReader(source.model_copy(update={"unit": "MW", "stamps": "start"}), run.site.timezone)
    try:
        for piece, _ in Pieces(run, source):
            reader.read(piece)
            if len(reader.meters) > 1:
                columns = reader.files[0].columns
                is_other = (each.flow or (each.role and each.role[0] in WEATHER_ROLES) for each in columns.values)
                return bool(columns.meter) or not any(is_other)
    except InputError as error:
        return error.code == "over_limit" and len(reader.meters) > 1
    return False
