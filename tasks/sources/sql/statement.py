"""Turns a user's query into one statement with parameters."""

import re
from dataclasses import dataclass, field

from loadfc.errors import InputError

SITE_FIELD = "{site}"
_TOKEN = re.compile(
    r"""(?P<comment>--[^\n]*|/\*.*?\*/)
    | (?P<text>'(?:[^']|'')*')
    | [eE]'(?:[^'\\]|\\.|'')*' | \$(?P<tag>(?:[^\W\d]\w*)?)\$.*?\$(?P=tag)\$ | "(?:[^"]|"")*"
    | (?:[\w.]|\{site\})+ | \s+ | .""",
    re.DOTALL | re.VERBOSE,
)
_WRITE = re.compile(r"[()] (insert(?= into )|merge(?= into )|delete(?= from )|update(?= [\w. ]*set ))", re.IGNORECASE)
_FIRST_WORDS = ("select", "with", "values", "table", "from", "pivot", "unpivot", "(")


class NotReadOnlyError(InputError):
    def __init__(self, cause: str) -> None:
        message = f"The query was refused, because the connection is read-only: {cause}. Make `query` one SELECT."
        super().__init__(message, code="query_refused")


@dataclass
class Statement:
    """SQL text and the values of its numbered parameters."""

    marker: str  # what precedes a parameter's number
    text: str = ""
    values: list[str] = field(default_factory=list)

    def parameter(self, value: str) -> str:
        """Add a value, and return the placeholder for it."""
        self.values.append(value)
        return f"{self.marker}{len(self.values)}"


def parse_query(query: str, site: str | None, marker: str) -> Statement:
    """Return the query without its final semicolon, and with a parameter for each `{site}`.

    The checks here only give a clear message early. The database itself enforces that nothing is written.
    """
    tokens = list(_TOKEN.finditer(query))
    code = [token for token in tokens if not (token["comment"] or token[0].isspace())]
    while code and code[-1][0] == ";":
        code.pop()
    if any(token[0] == ";" for token in code):
        raise NotReadOnlyError("it has several statements")
    if not code or code[0][0].lower() not in _FIRST_WORDS:
        raise NotReadOnlyError("it does not begin with SELECT or WITH")
    if found := _WRITE.search(" ".join(token[0] for token in code if not token[0].endswith(("'", '"', "$")))):
        raise NotReadOnlyError(f"it has the statement {found[1].upper()}")
    statement = Statement(marker)
    for token in tokens[: tokens.index(code[-1]) + 1]:
        has_field = SITE_FIELD in token[0] and not token["comment"]
        statement.text += _with_parameter(token, site, statement) if has_field else token[0]
    return statement


def _with_parameter(token: re.Match[str], site: str | None, statement: Statement) -> str:
    if site is None:
        raise InputError("`query` has {site}, but it is not the query of one site. Remove it.", code="bad_query")
    if token[0] == SITE_FIELD:
        return statement.parameter(site)
    if token["text"]:
        return statement.parameter(token[0][1:-1].replace("''", "'").replace(SITE_FIELD, site))
    raise InputError(
        "{site} in `query` is a value, so it cannot be part of a table's or a column's name. "
        "Compare a column with it, as in WHERE site = {site}.",
        code="bad_query",
    )


def quoted(name: str) -> str:
    """Return a column's name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'
