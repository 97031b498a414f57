"""Reconcile the files of a metering standard: days that were sent again, and channels that come and go."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.io.cells.energy_flows import flow_of
from loadfc.io.cells.stamps import DAY_SECONDS
from loadfc.io.errors import Fix, Question, listed
from loadfc.io.findings import Findings
from loadfc.io.series.channels import Channel

_MAX_FIXES = 3


def newest_versions(channels: list[Channel], findings: Findings) -> list[Channel]:
    """Keep one version of each reading: the newest. NEM12 replaces whole days, perhaps at another resolution."""
    rows = _readings_with("version", channels)
    if rows.empty:
        return channels
    is_daily = rows["configuration"].notna() if "configuration" in rows else False
    period = np.where(is_daily, rows["wall"] // DAY_SECONDS, rows["instant"])
    is_old = rows["version"] < rows.groupby(["meter", "channel", period])["version"].transform("max")
    if is_old.any():
        findings.note(f"Readings that a later version replaces are left out: {is_old.sum():,}.")
    is_old |= rows.duplicated(["meter", "channel", "instant", "version", "value"])
    channels = list(channels)
    for place, flags in is_old.groupby(rows["place"]):
        channels[place] = replace(channels[place], readings=channels[place].readings[~flags.to_numpy()])
    return [channel for channel in channels if len(channel.readings)]


def check_one_meter(channels: list[Channel], findings: Findings) -> None:
    """Ask before the files of two meters are added up. If they have the same channel, that is a conflict instead."""
    settings = channels[0].settings
    drawn = [each for each in channels if each.is_standard and each.term.sign > 0]
    if settings.duplicates or settings.where or len({each.file_name for each in drawn}) < 2:
        return
    rows = pd.concat([each.readings.assign(file=each.file_name) for each in drawn])
    rows = rows[rows["value"] > 0].drop_duplicates(["instant", "meter"]).drop_duplicates(["instant", "file"])
    if rows.duplicated("instant").any() and not rows.duplicated(["instant", "channel"]).any():
        meters = list(rows["meter"].unique())
        fixes = [Fix({"where": {"meter": meter}}) for meter in meters[:_MAX_FIXES]]
        fixes.append(Fix({"where": {"meter": meters}}, "for their sum"))
        findings.ask("several_meters", Question(f"There are readings of the meters {listed(meters)}.", fixes))


def with_absent_channels(channels: list[Channel]) -> list[Channel]:
    """Add zeros for the times at which NEM12's configuration says that a meter did not have a channel."""
    rows = _readings_with("configuration", channels)
    if rows.empty:
        return channels
    zeros = []
    for _, meter in rows.groupby("meter"):
        stated = meter[["channel", "configuration"]].drop_duplicates().itertuples(index=False)
        usable = [pair for pair in stated if flow_of(pair[0]) == "import" and _lists(pair[1], pair[0])]
        for name, own in meter.groupby("channel"):
            omitting = [pair for pair in usable if not _lists(pair[1], name)]
            if not omitting or not (owner := channels[own["place"].iloc[0]]).term.identity:
                continue
            absent = meter[pd.MultiIndex.from_frame(meter[["channel", "configuration"]]).isin(omitting)]
            days = absent["wall"] // DAY_SECONDS
            is_contradicted = days.isin(own["wall"] // DAY_SECONDS)
            # Both meters report on the day of a change. If it is more, each record names only its own channel.
            if days[is_contradicted].nunique() > 1:
                continue
            for place, readings in absent[~is_contradicted].drop_duplicates("instant").groupby("place"):
                readings = readings.drop(columns="place").assign(value=0.0, channel=name)
                zeros.append(replace(owner, readings=readings, file_name=channels[place].file_name))
    return channels + zeros


def _lists(configuration: str, channel: str) -> bool:
    return channel.split()[0] in re.findall("..", configuration)


def _readings_with(detail: str, channels: list[Channel]) -> pd.DataFrame:
    """Return the readings that state this detail, each with the `place` of its channel in the list."""
    frames = [each.readings.assign(place=place) for place, each in enumerate(channels) if detail in each.readings]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
