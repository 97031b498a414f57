"""Japan's ten grid areas, with each operator's name, download address and first published month."""

from dataclasses import dataclass
from datetime import date, timedelta


@dataclass(frozen=True)
class Area:
    code: str
    operator: str
    first_month: date
    base_url: str
    delay: timedelta = timedelta(days=1)
    stamps_end: bool = False


AREAS = {
    "hokkaido": Area(
        "01",
        "Hokkaido Electric Power Network",
        date(2024, 4, 1),
        "https://www.hepco.co.jp/network/con_service/public_document/supply_demand_results/csv",
    ),
    "tohoku": Area(
        "02",
        "Tohoku Electric Power Network",
        date(2024, 2, 1),
        "https://setsuden.nw.tohoku-epco.co.jp/common/demand",
        timedelta(hours=1),
    ),
    "tokyo": Area(
        "03", "TEPCO Power Grid", date(2024, 2, 1), "https://www.tepco.co.jp/forecast/html/images", timedelta(hours=1)
    ),
    "chubu": Area(
        "04", "Chubu Electric Power Grid", date(2024, 3, 1), "https://powergrid.chuden.co.jp/denki_yoho_content_data"
    ),
    "hokuriku": Area(
        "05",
        "Hokuriku Electric Power Transmission & Distribution",
        date(2024, 4, 1),
        "https://www.rikuden.co.jp/nw/denki-yoho/csv",
    ),
    "kansai": Area(
        "06",
        "Kansai Transmission and Distribution",
        date(2024, 1, 1),
        "https://www.kansai-td.co.jp/interchange/denkiyoho/area-performance",
    ),
    "chugoku": Area(
        "07",
        "Chugoku Electric Power Transmission & Distribution",
        date(2024, 2, 1),
        "https://www.energia.co.jp/nw/jukyuu/sys",
    ),
    "shikoku": Area(
        "08",
        "Shikoku Electric Power Transmission & Distribution",
        date(2024, 3, 1),
        "https://www.yonden.co.jp/nw/supply_demand/csv",
    ),
    "kyushu": Area(
        "09",
        "Kyushu Electric Power Transmission and Distribution",
        date(2023, 10, 1),
        "https://www.kyuden.co.jp/td_area_jukyu/csv",
        stamps_end=True,
    ),
    "okinawa": Area(
        "10",
        "Okinawa Electric Power",
        date(2024, 2, 1),
        "https://www.okiden.co.jp/business-support/service/supply-and-demand/csv",
    ),
}
