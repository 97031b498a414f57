"""The columns of a delivered file, and its bytes in each format."""

import io
import json
from collections.abc import Sequence

import pandas as pd

from loadfc.errors import InputError, some_names
from loadfc.forecasting.reshaping import at_resolution, quantile_mw
from loadfc.forecasting.status import STATUSES
from tasks.deliver.files import BOUNDS, IssuedDay
from tasks.report.escaping import as_csv_text
from tasks.settings.shape import Shape

INCOMPLETE = "incomplete"  # the status of a total that lacks a site
OVERRIDDEN = "overridden"  # the status of a row that an override has changed, and that is otherwise ok
UTC_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
_WORST_LAST = pd.CategoricalDtype([STATUSES[0], OVERRIDDEN, *STATUSES[1:]], ordered=True)
_EXCEL_ROWS = 1_048_576


def file_content(days: Sequence[IssuedDay], shape: Shape, suffix: str) -> bytes:
    table = pd.concat([_table(each, shape) for each in days], ignore_index=True)
    if suffix == ".parquet":
        return bytes(table.to_parquet(index=False))
    table = table.assign(**{name: table[name].dt.strftime(UTC_FORMAT) for name in ("start_utc", "issued_at")})
    if suffix == ".csv":
        return str(table.assign(site=table["site"].map(as_csv_text)).to_csv(index=False, lineterminator="\n")).encode()
    table = table.astype(object).where(table.notna(), None)
    if suffix == ".json":
        return json.dumps(table.to_dict("records"), ensure_ascii=False, allow_nan=False).encode()
    return _workbook(table)


def stale_notes(place: str, days: Sequence[IssuedDay]) -> list[str]:
    stale = some_names(dict.fromkeys(each.run.name for each in days if each.is_stale))
    if not stale:
        return []
    return [f"{place} has an older forecast of {stale}, marked degraded, because the one that is due is missing."]


def _table(issued: IssuedDay, shape: Shape) -> pd.DataFrame:
    site, rows = issued.run.site, issued.rows.assign(is_set=issued.rows["is_set"].eq(True))
    status = rows["status"].replace("ok", "degraded") if issued.is_stale else rows["status"]
    rows["status"] = status.mask((rows["override_mw"] != 0) & (status == "ok"), OVERRIDDEN).astype(_WORST_LAST)
    rows = at_resolution(rows, shape.minutes, site) if shape.minutes else rows
    hours = rows["interval_minutes"].to_numpy() / 60 if shape.unit.endswith("h") else 1
    factor = hours * (1000 if shape.unit.startswith("k") else 1)
    local = [start.isoformat() for start in rows["target_start"].dt.tz_convert(site.timezone)]
    return pd.DataFrame(
        {
            "site": issued.run.name,
            "start_local": pd.array(local, "str"),
            "start_utc": rows["target_start"].array,
            "value": (quantile_mw(rows, shape.quantile) if shape.quantile else rows["load_mw"].to_numpy()) * factor,
            **{bound: rows[f"{bound}_mw"].to_numpy() * factor for bound in BOUNDS},
            "unit": shape.unit,
            "status": INCOMPLETE if issued.is_incomplete else rows["status"].astype("str").array,
            "issued_at": rows["issued_at"].array,
        }
    )


def _workbook(table: pd.DataFrame) -> bytes:
    from openpyxl import Workbook  # slow to import
    from openpyxl.cell import WriteOnlyCell

    if len(table) >= _EXCEL_ROWS:
        raise InputError(f"{len(table):,} rows are more than Excel holds. Use another format, or fewer sites a file.")
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("forecast")
    for column, width in {"A": 20, "B": 26, "C": 21, "L": 11, "M": 21}.items():
        sheet.column_dimensions[column].width = width
    sheet.append(list(table.columns))
    for site, *others in table.itertuples(index=False):
        name = WriteOnlyCell(sheet, site)
        name.data_type = "s"  # or openpyxl would write "=1+1" as a formula
        sheet.append([name, *others])
    workbook.save(buffer := io.BytesIO())
    return buffer.getvalue()
