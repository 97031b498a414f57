"""Small files of the metering standards: two days of half hours, with import, export and a reactive channel."""

import gzip
import io
import zipfile
from datetime import timedelta

from tests.loadfc.io.portals import cycle, span, sunshine

STARTS = span("Etc/GMT-10", "2024-01-15", 30, days=2)
DRAWN_KWH, GIVEN_KWH = cycle(STARTS, 0.6, 0.3), sunshine(STARTS, 0.2)
NET_MW = (DRAWN_KWH - GIVEN_KWH) * 2 / 1000


def nem12_channel(
    suffix, values, meter="NMI1", unit="kWh", updated="20240118090000", starts=STARTS, configuration="E1B1Q1"
):
    days = (
        f"300,{day:%Y%m%d},{','.join(map(str, own))},A,,,{updated},\n"
        for day, own in zip(starts[::48], values.reshape(-1, 48), strict=True)
    )
    return f"200,{meter},{configuration},{suffix},{suffix},N1,SER1,{unit},30,\n{''.join(days)}"


def nem12(*channels):
    channels = channels or (
        nem12_channel("E1", DRAWN_KWH),
        nem12_channel("B1", GIVEN_KWH),
        nem12_channel("Q1", DRAWN_KWH, unit="kVArh"),
    )
    return f"100,NEM12,202401180900,MDP,RETAILER\n{''.join(channels)}900\n"


def green_button(starts=STARTS, channels=None):
    """The reading types come last and in another order, so only the links can pair them with their blocks."""
    channels = channels or [
        (DRAWN_KWH * 1e6, 1, 72, -3, 1),
        (GIVEN_KWH * 1e3, 19, 72, 0, 1),
        (DRAWN_KWH * 1e3, 1, 169, 0, 7),
    ]
    blocks, kinds = "", ""
    for number, (values, direction, unit, power, commodity) in enumerate(channels):
        own = f"/UsagePoint/7/MeterReading/{number}"
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>1800</e:duration><e:start>{start.timestamp():.0f}</e:start>"
            f"</e:timePeriod><e:value>{value:.0f}</e:value></e:IntervalReading>\n"
            for start, value in zip(starts, values, strict=True)
        )
        blocks += (
            f'<entry><link rel="self" href="{own}"/><link rel="related" href="{own}/IntervalBlock"/>'
            f'<link rel="related" href="/ReadingType/{number}"/><content><e:MeterReading/></content></entry>\n'
            f'<entry><link rel="up" href="{own}/IntervalBlock"/><content><e:IntervalBlock>{readings}'
            "</e:IntervalBlock></content></entry>\n"
        )
        kinds = (
            f'<entry><link rel="self" href="/ReadingType/{number}"/><content><e:ReadingType>'
            f"<e:commodity>{commodity}</e:commodity><e:flowDirection>{direction}</e:flowDirection><e:uom>{unit}</e:uom>"
            f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier></e:ReadingType></content></entry>\n{kinds}"
        )
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">\n{blocks}{kinds}</feed>\n'


def mscons(starts=STARTS, channels=(("1.29.0", DRAWN_KWH), ("2.29.0", GIVEN_KWH), ("3.29.0", DRAWN_KWH))):
    text = "UNA:+,? 'UNB+UNOC:3+1:500+2:500+240117:0900+D1++TL'UNH+1+MSCONS:D:04B:UN:2.4b'LOC+172+DE01'"
    for code, values in channels:
        text += f"LIN+1'PIA+5+1-1?:{code}:SRW'"
        for start, value in zip(starts.tz_convert("UTC"), values, strict=True):
            end = start + timedelta(minutes=30)
            text += f"QTY+220:{str(value).replace('.', ',')}'"
            text += f"DTM+163:{start:%Y%m%d%H%M}?+00:303'DTM+164:{end:%Y%m%d%H%M}?+00:303'\n"
    return text + "UNT+9+1'UNZ+1+D1'"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return saved.getvalue()


def gzipped(content):
    return gzip.compress(content.encode() if isinstance(content, str) else content, mtime=0)
