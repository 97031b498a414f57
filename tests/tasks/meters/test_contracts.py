"""Reading contracts, and the sites that follow from them."""

from contextlib import closing
from datetime import date, timedelta

import pytest

from loadfc.errors import InputError
from storage.records.meters import read_contracts
from tasks.fetch.meters.stage import open_run_with_meters
from tasks.run.flow_kinds import DAY_AHEAD, INTRADAY
from tasks.settings.settings_file import read_settings
from tasks.totals.stage import add_totals
from tests.tasks.meters.supplier import CONTRACTS, DEFAULTS, FILE, Supplier, readings

SOUND = ["a,2024-01-01,,north", "b,2024-01-01,2024-02-29,north", "b,2024-03-01,,south", "c,2024-01-01,,c"]


@pytest.fixture
def contracted(supplier):
    supplier.configure(more=CONTRACTS).write(readings("abc"))
    supplier.write_contracts(*SOUND)
    assert supplier.read().contracts_error is None
    return supplier


def test_contracts_in_a_spreadsheet_s_notation(supplier):
    supplier.configure(more=CONTRACTS).write(readings())
    lines = [
        "007;13.01.2024;31.12.9999;;1.200,5",
        "",
        "# left",
        "a;01.02.2024;01.02.2024;north;",
        "a;02.02.2024;;north;",
    ]
    supplier.write_contracts(*lines, header="\ufeffMeter ID;Start;End;Site;annual_mwh")
    outcome = supplier.read()
    assert supplier.contracts() == ["007,2024-01-13,,007", "a,2024-02-01,2024-02-01,north", "a,2024-02-02,,north"]
    assert (read_contracts(supplier.root)["annual_mwh"][0], outcome.uncontracted) == (1200.5, ["b"])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a,2024-02-01,,south", "overlaps the one on line 2"),
        ("a,2023-05-01,2023-04-01,north", "ends before it starts"),
        ("a,,,north", "is not a date"),
    ],
)
def test_a_meter_with_a_bad_contract_keeps_the_stored_ones(contracted, tmp_path_factory, line, words):
    contracted.write_contracts(*SOUND, line, "d,2024-01-01,,d")
    assert words in contracted.read().contract_faults["a"]
    assert contracted.contracts() == [*SOUND, "d,2024-01-01,,d"]

    new = Supplier(tmp_path_factory.mktemp("new")).configure(more=CONTRACTS)
    new.write_contracts(*SOUND, line)
    assert (words in str(new.read().contracts_error), new.contracts()) == (True, [])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("meter,start,end,site\n", "no rows"),
        ("meter,start\nz,2024-01-01\n", "3 of the 3 meters under contract"),
        ("meter,start\na,soon\nb,2024-01-01\nc,2024-01-01", 'line 2: "soon" is not a date'),
        ("meter,end\na,2024-01-01\n", "`start`"),
    ],
)
def test_an_unusable_table_loses_no_contract_and_holds_up_no_reading(contracted, text, words):
    (contracted.folder / "contracts.csv").write_text(text)
    contracted.write(readings("abc", days=4))
    outcome = contracted.read()
    assert (words in str(outcome.contracts_error), outcome.rows_added) == (True, 72), outcome
    assert contracted.contracts() == SOUND


def test_sites_follow_the_contracts_and_can_be_adjusted(contracted):
    contracted.write_contracts(*SOUND[:3], "c,2024-01-01,2024-01-31,", "c,2024-06-01,2024-06-30,")
    tables = """
        [sites.north]
        gate = "11:00"
        load = { stale_after = "9d" }
        [sites.plant]
        load = { source = "file", path = "plant.csv" }
        [totals.all]
        sites = "all"
        [totals.some]
        sites = ["south", "nrth"]
        [[delivery]]
        to = "out/{site}.csv"
        sites = ["some", "later"]
    """
    contracted.configure(f'{FILE}delay = "2d"\nstale_after = "4d"', CONTRACTS + tables).read()
    settings = read_settings(contracted.config)
    assert sorted(settings.sites) == sorted(settings.totals["all"].sites) == ["c", "north", "plant", "south"]
    assert (settings.totals["some"].sites, settings.deliveries[0].sites) == (("south",), ("some",))
    assert sorted(settings.meters.problems) == ["later", "nrth"]
    north, south, own = (settings.sites[name] for name in ("north", "south", "c"))
    assert (north.site.gate.hour, south.site.gate.hour, north.site.delay) == (11, 10, timedelta(days=2))
    assert (north.sources["load"].stale_after.days, south.sources["load"].stale_after.days) == (9, 4)
    assert [date(2024, month, 15) in own.site.supply for month in (1, 3, 6, 7)] == [True, False, True, False]


def test_a_scheduled_run_follows_the_contracts_that_it_reads(contracted):
    def sites_of_run(names):
        run = open_run_with_meters(DAY_AHEAD, str(contracted.config), names, None, run_id=None, is_scheduled=True)
        return [each.name for each in run.sites]

    contracted.write_contracts(*SOUND[:3], "c,2024-01-01,,west")
    assert sites_of_run(["c", "north", "south"]) == ["north", "south", "west"]
    contracted.write_contracts(*SOUND)
    assert sites_of_run(["north"]) == ["north"]


def test_no_name_in_the_source_can_make_the_settings_invalid(supplier):
    supplier.configure(more='[totals.all]\nsites = "all"\n[[delivery]]\nto = "out/{site}.csv"')
    supplier.write(readings(["all", "Mill", "mill", "x"]))
    supplier.read()
    settings = read_settings(supplier.config)
    assert (list(settings.sites), sorted(settings.meters.problems)) == (["Mill", "x"], ["all", "mill"])


def test_without_contracts_a_meter_stays_a_site_when_it_leaves_a_rolling_export(supplier):
    supplier.write(readings())
    supplier.read()
    supplier.write(readings("bc", "2024-03-04"))
    supplier.read()
    assert supplier.contracts() == ["a,2024-03-01,,a", "b,2024-03-01,,b", "c,2024-03-04,,c"]


def test_another_settings_file_cannot_replace_the_stored_contracts(contracted):
    other = contracted.folder / "other.toml"
    other.write_text(f"{DEFAULTS}[meters]\n{FILE}")

    class Other(Supplier):
        config = other

    with pytest.raises(InputError, match="uses the same store"):
        Other(contracted.folder).read()
    assert contracted.contracts() == SOUND


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DEFAULTS + CONTRACTS, "needs the meters' readings"),
        (f"[meters]\n{FILE}", r"\[defaults\] timezone is missing"),
        (f'{DEFAULTS}[meters]\n{FILE}estimate = ["E"]', "Did you mean 'estimated'"),
        (f'{DEFAULTS}[meters]\n{FILE}estimated = "E"', "must be a list"),
        (f'{DEFAULTS}[meters]\nsource = "entsoe"', "Choose among: file, sql"),
        (f'{DEFAULTS}[meters]\n{FILE}[sites.north]\ngate = "25:00"', "not a time of day"),
        (f'{DEFAULTS}[meters]\n{FILE}[[delivery]]\nto = "meters.csv"', r"a file that \[meters\] reads"),
    ],
)
def test_wrong_settings_are_refused_before_anything_is_read(supplier, text, words):
    supplier.config.write_text(text)
    with pytest.raises(InputError, match=words):
        read_settings(supplier.config)


def test_a_total_waits_for_a_site_that_the_service_has_yet_to_run(contracted):
    contracted.configure(more=f'{CONTRACTS}[totals.all]\nsites = "all"').write_contracts(*SOUND, "d,2024-01-01,,new")
    names = ["c", "north", "south"]
    run = open_run_with_meters(INTRADAY, str(contracted.config), names, None, run_id=None, is_scheduled=True)
    run.is_deployed = True
    with closing(run.workers):
        add_totals(run)
    assert (run.totals[0].result.outcome, run.totals[0].result.alerts) == ("waiting", [])
    assert "first run of new" in run.totals[0].result.summary
