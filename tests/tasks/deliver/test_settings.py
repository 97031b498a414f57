"""`[[delivery]]`: what is refused at the start, and what is never shown."""

import re
from contextlib import nullcontext
from pathlib import Path

import pytest

from loadfc.errors import InputError
from tasks.deliver.sender import check_deliveries
from tasks.settings.deliveries import DeliveryKeys, SftpOptions, WebOptions
from tasks.settings.settings_file import parse_settings
from tasks.settings.totals import TotalKeys
from tests.sites import site_table

DOCS = Path(__file__).parents[3] / "docs"
NAIVE = "model = 'naive'"


def deliveries(*tables, sites=("town", "mill")):
    text = "\n".join([*map(site_table, sites), *(f"[[delivery]]\n{table}" for table in tables)])
    return parse_settings(text, Path("/desk/loadfc.toml")).deliveries


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("unit = 'MW'", "to is missing"),
        ("to = 'out/'", "must end in .csv"),
        ("to = 'out/{day}.csv'", "braces that are not"),
        ("to = 'a.csv'\nunit = 'mwh'", "'MW', 'kW', 'MWh' or 'kWh'"),
        ("to = 'a.csv'\nkind = 'daily'", "'day_ahead' or 'intraday'"),
        ("to = 'a.csv'\nsites = ['twon']", "Did you mean 'town'"),
        ("to = 'a.csv'\nsites = []", "sites is empty"),
        ("to = 'a.csv'\noptions.key = 'hunter2'", "takes no options"),
        ("to = 'nothing://desk/a.csv'", "nothing:// is not known"),
        ("to = 'https://{site}.example/in'", "in its host"),
        ("to = 'sftp:///a.csv'", "no host"),
        ("to = 'sftp://desk.example/a.csv'\noptions.known_host = 'a'", "Did you mean 'known_hosts'"),
        ("to = 'https://desk.example'\noptions.headers = 'hunter2'", "headers"),
        ("to = 's3://key:hunter2/x@desk/a.csv'", "a / in its password"),
        ("to = 'https://me:12/hunter2@desk.example/in'", "a / in its password"),
        ("to = 'https://me:hunter2?x@desk.example/in'", "a / in its password"),
        ("to = 'sftp:/me:hunter2@desk.example/a.csv'", "is no URL"),
        ("to = 'me@desk.example:in/a.csv'", "is no URL"),
        ("to = '$OUT/a.csv'", "without braces"),
        ("to = 'x/../LOAD.csv'", ".load] reads"),
        ("to = 'store/{site}.csv'", "inside the store"),
    ],
)
def test_a_wrong_delivery_is_refused_with_its_number(table, message):
    with pytest.raises(InputError, match=rf"\[delivery 2\].*{re.escape(message)}") as refusal:
        deliveries("to = 'good.csv'", table)
    assert "hunter2" not in str(refusal.value)


def test_two_files_may_not_share_a_place():
    with pytest.raises(InputError, match="delivery 1 for 'town' and delivery 2"):
        deliveries("to = 'out/{site}.csv'", "to = './out/town.csv'\nunit = 'kWh'")
    with pytest.raises(InputError, match="for 'town' and delivery 1 for 'Town'"):
        deliveries("to = '{site}.csv'", sites=["town", "Town"])
    first, second = deliveries("to = 'https://desk.example'", "to = 'https://desk.example'\nkind = 'intraday'")
    assert first.label != second.label
    assert len(deliveries(*(f"to = 'sftp://{user}@desk.example/~/a.csv'" for user in ("ann", "bo")))) == 2


@pytest.mark.parametrize(
    ("pattern", "to", "is_read"),
    [
        ("in/*.csv", "in/{site}-{date}.csv", True),
        ("in/**/*.csv", "in/a/b/{date}.csv", True),
        ("in/*.csv", "in/out/{date}.csv", False),
        ("in/load-*.csv", "in/bid-{date}.csv", False),
    ],
)
def test_a_delivery_may_not_become_an_input(pattern, to, is_read):
    text = f"{site_table('town', keys=NAIVE, paths={'load': pattern})}\n[[delivery]]\nto = '{to}'"
    with pytest.raises(InputError, match="reads") if is_read else nullcontext():
        assert parse_settings(text, Path("/desk/loadfc.toml")).deliveries


def test_single_brackets_are_explained():
    with pytest.raises(InputError, match="two brackets"):
        parse_settings(f"{site_table('town')}\n[delivery]\nto = 'a.csv'", Path("/desk/loadfc.toml"))


@pytest.mark.parametrize("extra", ["sftp", "s3"])
def test_a_missing_extra_is_named_when_the_settings_are_read(monkeypatch, extra):
    monkeypatch.setattr("tasks.settings.destinations.find_spec", lambda module: None)
    with pytest.raises(InputError, match=re.escape(f"loadfc[{extra}]")):
        deliveries(f"to = '{extra}://desk/a.csv'")


def test_the_check_at_the_start_reads_the_environment(monkeypatch):
    chosen = deliveries("to = '${DESK_URL}/{site}.csv'\noptions.key_file = 'id'")
    with pytest.raises(InputError, match=r"\[delivery 1\].*DESK_URL is not set"):
        check_deliveries(chosen)
    monkeypatch.setenv("DESK_URL", "sftp://desk@127.0.0.1")
    assert "no key file /desk/id" in str(check_deliveries(chosen)["${DESK_URL}/{site}.csv"])


def test_a_login_and_a_query_are_never_shown():
    (delivery,) = deliveries("to = 'https://me:hunter2@desk.example/in/{site}?key=hunter2'")
    assert (delivery.label, "hunter2" in repr(delivery)) == ("https://desk.example/in/{site}", False)
    assert delivery.to.filled("../a?b", None).partition("?")[0] == "/in/..%2Fa%3Fb"


def test_the_manual_names_every_key_and_its_examples_are_valid():
    manual = (DOCS / "delivery.md").read_text()
    both = manual + (DOCS / "settings.md").read_text()
    keys = [key for table in (DeliveryKeys, SftpOptions, WebOptions, TotalKeys) for key in table.model_fields]
    assert [key for key in keys if f"`{key}`" not in both] == []
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert len(parse_settings(site_table("portfolio") + "".join(examples), Path("loadfc.toml")).deliveries) >= 4
