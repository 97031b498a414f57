import pytest

from loadfc.errors import InputError
from tests.loadfc.io.samples import ZONE, read_raw, read_rows


@pytest.fixture
def read():
    """Read text or bytes as a file called `data.csv`."""
    return lambda content, series="load", **settings: read_rows({"data.csv": content}, series, **settings)


@pytest.fixture
def refusal(read):
    """Return the message with which a file is refused, which must be short and name the file."""

    def message(content, series="load", **settings):
        with pytest.raises(InputError) as caught:
            read(content, series, **settings)
        text = str(caught.value)
        assert "data.csv" in text
        assert len(text.splitlines()) <= 4
        return text

    return message


@pytest.fixture
def attempt():
    """Read text or bytes, and return the rows and the warnings' messages."""

    def rows_and_warnings(content, series="load", zone=ZONE, established=False, **settings):
        result = read_raw({"data": content}, series, zone, established=established, **settings)
        return result.rows.drop(columns="line", errors="ignore"), [message for message, _ in result.warnings]

    return rows_and_warnings
