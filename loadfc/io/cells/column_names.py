"""Guess the role of a column from its name."""

import re
import unicodedata
from functools import lru_cache

from loadfc.io.cells.units import LOAD_UNITS, units_in, without_units

TEMPERATURES = ("temp", "temp_max", "temp_min", "temp_mean")
WEATHER_ROLES = (*TEMPERATURES, "humidity", "radiation", "wind", "cloud")
VALUE_ROLES = ("load", *WEATHER_ROLES, "cases")
_EVENT_ROLES = ("start", "end", "name", "mw", "announced_at")
_METER_ROLES = ("meter", "quality", "updated_at", "site", "annual_mwh")
SETTABLE_ROLES = (
    "timestamp",
    "date",
    "time",
    "issued_at",
    "station",
    *VALUE_ROLES,
    "value",
    *_EVENT_ROLES,
    *_METER_ROLES,
)
# The rank of a match: lower is more certain. OWN_NAME is the name that the manual documents.
OWN_NAME, USUAL_NAME, KEYWORD, UNIT_ONLY = range(4)

_TEMP = r"\btemp(?:erat\w*)?\b|lufttemp|\bt ?2m\b|\bdry ?bulb|気温|温度"
_MAX = r"\b(?:max\w*|high(?:est)?|hochst\w*)\b|最高"
_MIN = r"\b(?:min|minim\w*|low(?:est)?|tiefst\w*)\b|最低"
_MEAN = r"\b(?:mean|avg|average|mittel\w*|moy\w*|media)\b|平均"
_LOAD = (
    r"load|demand[ae]?|consumption|usage|power|energy|electricity|import|last|(?:netz|gesamt)last|lastgang"
    r"|(?:strom)?verbrauch|(?:wirk)?leistung|bezug|consommation|puissance|consumo|verbruik|forbrug|forbruk|kulutus"
)
_TIME = r"time ?stamp|date ?time|dates?|time|datum|zeit\w*|uhrzeit|fecha|hora|heures?|horodat\w*|tijd\w*|hour|period"
# Each role, in the order tried, has a pattern for its usual full names and one for keywords within longer names.
_ROLES = {
    "issued_at": (
        r"issued?(?: at| on| time| date)?",
        r"\bissu|\bannounc|\b(?:run|init\w*|reference|base) ?time|\bpublished|\bcreated"
        r"|\b(?:model|forecast) run|発表[日時]",
    ),
    "year": (r"year|yyyy|yr|jahr|annee|ano|年", None),
    "month": (r"month|mm|mo|monat|mois|mes|月", None),
    "day": (r"day|dd|dy|tag|jour|dia|日", None),
    "minute": (r"minutes?|分", None),
    "timestamp": (
        rf"{_TIME}|ts|ds|dt|hr|he|sp|slot|interval|stunde|data|ora|mtu|utc|start|end|from|to|von|bis|ende|beginn|時",
        rf"\b(?:{_TIME}|interval|valid|week)\b|settlement ?(?:date|period)|日時|日付|年月日|時刻|時間帯|^時間$|コマ",
    ),
    "temp_max": (rf"t ?max|tx|maxtemp|tempmax|{_MAX}気温|{_MAX}", rf"(?=.*(?:{_MAX}))(?=.*(?:{_TEMP}))"),
    "temp_min": (rf"t ?min|tn|mintemp|tempmin|{_MIN}気温|{_MIN}", rf"(?=.*(?:{_MIN}))(?=.*(?:{_TEMP}))"),
    "temp_mean": (rf"t ?(?:mean|avg)|{_MEAN}気温|{_MEAN}", rf"(?=.*(?:{_MEAN}))(?=.*(?:{_TEMP}))"),
    "temp": (r"t|(?:air )?temp(?:erat\w*)?(?: 2m)?|気温", _TEMP),
    "humidity": (r"rh|rhum|(?:relative )?humidity|(?:平均|相対)?湿度", r"humid|feuchte|humedad|\brel hum\b"),
    "radiation": (r"ghi|(?:solar |shortwave |global )?radiation", r"radiation|irradiance|globalstrahlung|日射量"),
    "wind": (r"wind(?: ?speed)?|wspd|(?:平均)?風速", r"wind ?spe?e?d|windgeschw"),
    "cloud": (r"(?:total )?clouds?(?: ?cover)?|tcc|cldc|(?:平均)?雲量", r"cloud|bedeckung|bewolk|nebulosit"),
    "cases": (r"(?:new |daily )?(?:cases|infections)", r"\b(?:cases?|infections|positives?)\b|感染者|陽性者"),
    "load": (rf"(?:actual |total )*(?:{_LOAD})|totaldemand|エリア需要|実績", rf"\b(?:{_LOAD})\b|需要|実績|使用|電力"),
}
_NEVER = r"\b(?:flag|quality|status|qc|code|id|type|unit|units|source)\b|^q [a-z]{2}$|品質|均質|現象なし|時分|風向"
_NOT_AIR = r"\b(?:dew\w*|apparent|feels?|soil|wet|water|sea|indoor|inside|anomaly|normal)\b|露点|平年"
_NOT_FOR = {
    "timestamp": r"zone|offset|\b(?:updated?|modified|of week|duration|length|revis\w+|of (?:max|min)\w*|gust)\b|更新",
    "load": r"forecast|predict|progno|previs|price|cost|factor|reactive|kva|export|generat|capacity|cumul|register"
    r"|\b(?:peak|max|min|residual|last (?:changed|updated|reported))\b|blind|予測|予想|供給|発電|率|最大",
    "cases": r"cumul|total|death|累計|死",
    "humidity": rf"{_MAX}|{_MIN}|specific|absolute",
    "radiation": rf"{_MAX}|direct|diffuse|terrestrial|long ?wave",
    "cloud": rf"{_MAX}|{_MIN}|\b(?:mid|medium|layer|base|height|ceiling)\b",
    "wind": rf"{_MAX}|{_MIN}|gust|100 ?m",
    **dict.fromkeys(TEMPERATURES, _NOT_AIR),
}
_NEVER_A_VALUE = rf"{_NOT_FOR['load']}|death|死|累計|\b(?:index|number|no|row|meter|reading|holiday|weekday)\b"
_END = re.compile(
    r"\b(?:end|ending|ends|ende|bis|to|until|till?|tot|fin|fine|hasta|slut\w*|eind\w*|he)\b|終了|^年月日時$"
)  # The last alternative is the hourly timestamp of the Japan Meteorological Agency (JMA).
_START = re.compile(r"\b(?:start|starting|begin\w*|commencing|from|von|van|fra|fran|desde|inicio|inizio|debut)\b|開始")


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """Normalise a name to lower-case words, without accents, units or punctuation."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|UTC)", " ", name[:400])
    spaced = re.sub(r"(?i)(?<=\d)[-_ ]?min\b", "minutes", spaced)  # "15 min" must not be read as a minimum.
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", without_units(spaced)))
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", bare)))


@lru_cache(maxsize=4096)
def role_of(name: str) -> tuple[str, int] | None:
    """Return the role that a name suggests and the rank of the match. Known irrelevant columns are "other"."""
    text = words(name)
    if re.search(_NEVER, text):
        return "other", KEYWORD
    if (own := text.replace(" ", "_")) in (*VALUE_ROLES, "issued_at", "timestamp"):
        return own, OWN_NAME
    matches = [(role, USUAL_NAME) for role, (usual, _) in _ROLES.items() if re.fullmatch(usual, text)]
    keywords = [role for role, (_, keyword) in _ROLES.items() if keyword and re.search(keyword, text)]
    has_load_unit = bool(units_in(name, LOAD_UNITS))
    if has_load_unit:  # "kWh per hour" is not a time, and "Average MW" is not a temperature.
        matches = [match for match in matches if match[0] == "load"]
        keywords = [role for role in keywords if role == "load"]
    matches += [(role, KEYWORD) for role in keywords] + [("load", UNIT_ONLY)] * has_load_unit
    if not matches:
        return ("other", KEYWORD) if re.search(_NEVER_A_VALUE, text) else None
    role = matches[0][0]
    return ("other", KEYWORD) if role in _NOT_FOR and re.search(_NOT_FOR[role], text) else matches[0]


def stamp_side(name: str) -> str | None:
    """Return "start" or "end" if a column's name says which edge of the interval its timestamps mark."""
    text = words(name)
    return "start" if _START.search(text) else "end" if _END.search(text) else None
