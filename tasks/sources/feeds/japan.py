"""Helpers for the Japanese feeds: the time zone, date formats and prefecture names."""

import re
from datetime import date, datetime, timedelta, timezone
from difflib import get_close_matches
from typing import Annotated

from pydantic import AfterValidator

JST = timezone(timedelta(hours=9))
_DATE = re.compile(r"(\d{4})[/-](\d\d?)[/-](\d\d?)|(\d{4})(\d\d)(\d\d)")
_TIME = re.compile(r"([01]?\d|2[0-4]):([0-5]\d)(?::00)?")

_NAMES = """
    Hokkaido 北海道  Aomori 青森県  Iwate 岩手県  Miyagi 宮城県  Akita 秋田県  Yamagata 山形県
    Fukushima 福島県  Ibaraki 茨城県  Tochigi 栃木県  Gunma 群馬県  Saitama 埼玉県  Chiba 千葉県
    Tokyo 東京都  Kanagawa 神奈川県  Niigata 新潟県  Toyama 富山県  Ishikawa 石川県  Fukui 福井県
    Yamanashi 山梨県  Nagano 長野県  Gifu 岐阜県  Shizuoka 静岡県  Aichi 愛知県  Mie 三重県
    Shiga 滋賀県  Kyoto 京都府  Osaka 大阪府  Hyogo 兵庫県  Nara 奈良県  Wakayama 和歌山県
    Tottori 鳥取県  Shimane 島根県  Okayama 岡山県  Hiroshima 広島県  Yamaguchi 山口県  Tokushima 徳島県
    Kagawa 香川県  Ehime 愛媛県  Kochi 高知県  Fukuoka 福岡県  Saga 佐賀県  Nagasaki 長崎県
    Kumamoto 熊本県  Oita 大分県  Miyazaki 宮崎県  Kagoshima 鹿児島県  Okinawa 沖縄県
"""
PREFECTURES: dict[str, str] = dict(re.findall(r"(\S+) (\S+)", _NAMES))


def _english_name(name: str) -> str:
    for english, japanese in PREFECTURES.items():
        if name.capitalize() in (english, japanese):
            return english
    nearest = get_close_matches(name.capitalize(), PREFECTURES, n=1) or ["Tokyo"]
    raise ValueError(f'{name!r} is not a prefecture; write a name such as "{nearest[0]}"')


Prefecture = Annotated[str, AfterValidator(_english_name)]


def parse_date(text: str) -> datetime:
    """Parse `2026/4/1`, `2026/04/01` or `20260401` as a naive midnight."""
    if not (found := _DATE.fullmatch(text)):
        raise ValueError(f"{text!r} is not a date")
    year, month, day = (int(part) for part in found.groups() if part)
    return datetime(year, month, day)


def parse_stamp(date_text: str, time_text: str) -> datetime:
    """Parse a date and a time in JST. `24:00` is the end of that date."""
    if not (found := _TIME.fullmatch(time_text)):
        raise ValueError(f"{time_text!r} is not a time")
    return parse_date(date_text).replace(tzinfo=JST) + timedelta(hours=int(found[1]), minutes=int(found[2]))


def months_of(days: list[date]) -> list[date]:
    """Return the first day of each month that occurs in `days`."""
    return sorted({day.replace(day=1) for day in days})
