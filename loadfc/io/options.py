"""The options of the reader. They are also keys of a `source = "file"` table in the settings."""

from datetime import timedelta
from difflib import get_close_matches
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictInt, field_validator

from loadfc.io.cells.column_names import SETTABLE_ROLES
from loadfc.io.cells.date_formats import states_a_date
from loadfc.io.cells.units import LOAD_UNITS, TEMPERATURE_UNITS, unit_named
from loadfc.io.cells.zones import zone_named
from loadfc.timekeeping.durations import parse_duration

DateOrder = Literal["dmy", "mdy", "ymd"]
Duplicates = Literal["first", "last", "mean", "sum"]
Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
Name = StrictInt | str
# A list is summed. A name with a leading minus is subtracted.
Names = Name | Annotated[list[Name], Field(min_length=1)]


def as_list(names: Names) -> list[Name]:
    return names if isinstance(names, list) else [names]


class ReadOptions(BaseModel):
    """How to read a file. Each option overrides something that the reader otherwise detects."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    delay: Duration | None = None  # The publication delay. Issue dates with no time of day are refused without it.
    unit: str | None = None
    scale: float | None = Field(None, gt=0, allow_inf_nan=False)
    running_total: bool | None = None
    columns: dict[str, Names] = Field(default_factory=dict)
    where: dict[str, Names] = Field(default_factory=dict)
    sheet: str | Annotated[list[str], Field(min_length=1)] | None = None
    table: StrictInt | Annotated[list[StrictInt], Field(min_length=1)] | None = None
    encoding: str | None = None
    separator: str | None = Field(None, pattern=r'^[^\w\r\n"]$')
    decimal: Literal[".", ","] | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    stamps: Literal["start", "end"] | None = None
    interval: Duration | None = None
    duplicates: Duplicates | None = None
    sense_check: bool = True
    date_format: str | None = None
    uneven_rows: bool = False

    @property
    def interval_minutes(self) -> int | None:
        return None if self.interval is None else self.interval // timedelta(minutes=1)

    @field_validator("unit")
    @classmethod
    def _spell_unit(cls, text: str | None) -> str | None:
        known = [*LOAD_UNITS, *TEMPERATURE_UNITS]
        if text is not None and unit_named(text) not in known:
            raise ValueError(f"{text!r} is not a known unit. Use one of {', '.join(known)}.")
        return text and unit_named(text)

    @field_validator("columns")
    @classmethod
    def _check_roles(cls, columns: dict[str, Names]) -> dict[str, Names]:
        for role, names in columns.items():
            if isinstance(names, list) and role != "load":
                raise ValueError(f"Only `load` can be a sum of columns. Give {role!r} one name or number.")
            if role not in SETTABLE_ROLES:
                nearest = get_close_matches(role, SETTABLE_ROLES, n=1)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Use {', '.join(SETTABLE_ROLES)}."
                raise ValueError(f'{role!r} is not a key of `columns`, as in {{ load = "Header" }}. {advice}')
        return columns

    @field_validator("table")
    @classmethod
    def _check_tables(cls, table: int | list[int] | None) -> int | list[int] | None:
        numbers = list(map(abs, table)) if isinstance(table, list) else [] if table is None else [table]
        if min(numbers, default=1) < 1 or len(set(numbers)) < len(numbers):
            raise ValueError("Tables are numbered from 1. Give one, or list each once, as in [1, -2].")
        return table

    @field_validator("sheet")
    @classmethod
    def _check_sheets(cls, sheet: str | list[str] | None) -> str | list[str] | None:
        if isinstance(sheet, list) and len({name.strip().casefold().removeprefix("-") for name in sheet}) < len(sheet):
            raise ValueError('List each sheet once, as in ["Import", "-Export"].')
        return sheet

    @field_validator("date_format")
    @classmethod
    def _check_date_format(cls, pattern: str | None) -> str | None:
        if pattern is not None and not states_a_date(pattern):
            raise ValueError(f'{pattern!r} must give a year, a month and a day, as in "%d.%m.%Y %H:%M".')
        if pattern is not None and "%I" in pattern and "%p" not in pattern:
            raise ValueError(f"{pattern!r} has a 12-hour clock without AM or PM. Add %p, or use %H.")
        return pattern

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f'{name!r} is not a text encoding. Use a name such as "utf-8" or "cp1250".') from None
        return name

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        if name is not None and zone_named(name) is None:
            raise ValueError(f'{name!r} is not a time zone. Use one such as "UTC", "Europe/Paris" or "+01:00".')
        return name

    @field_validator("interval")
    @classmethod
    def _check_interval(cls, span: timedelta | None) -> timedelta | None:
        if span is not None and (not span or span % timedelta(minutes=1) or timedelta(hours=1) % span):
            raise ValueError('The interval must be whole minutes that divide an hour, such as "15min" or "1h".')
        return span
