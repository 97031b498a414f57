"""A forecast gives the causes of its status as codes, and a model's failure is never hidden."""

from datetime import date
from traceback import format_exception

import pandas as pd
import pytest

import loadfc
from deployments.cli import main
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.registry import MODELS
from tests.loadfc.models.towns import inputs_of, town

AS_OF = "2024-08-20 09:00"
YOUNG = date(2024, 8, 3)


def buggy_fit(*arguments, **options):
    raise IndexError("a bug")


def test_causes_are_those_of_the_first_delivery_day():
    site, series = town(YOUNG, model="naive", horizon_days=2)
    days = {"start": ["2024-08-21", "2024-08-22"], "end": ["2024-08-21 12:00", "2024-08-22 12:00"]}
    events = pd.DataFrame({"name": ["open day, hall 2", "strike"], **days})
    made = issue_forecast(inputs_of(site, series, events=events), AS_OF, "day_ahead")
    assert made.causes == {"short_history", "event_effect_unknown:open%20day%2C%20hall%202"}
    assert "strike" in made.rows["reason"].iloc[-1]
    assert made.errors == ()


def test_an_ok_forecast_has_no_causes():
    made = issue_forecast(inputs_of(*town(date(2024, 4, 1), model="naive")), AS_OF, "day_ahead")
    assert (set(made.rows["status"]), made.causes) == ({"ok"}, frozenset())


def test_a_fallback_keeps_the_error_with_its_traceback(monkeypatch):
    inputs = inputs_of(*town(YOUNG))
    previous = issue_forecast(inputs, "2024-08-19 09:00", "day_ahead").fitted
    monkeypatch.setattr(MODELS["adaptive"], "fit", buggy_fit)
    for fitted, code in ((previous, "previous_fit_used"), (None, "naive_used")):
        made = issue_forecast(inputs, AS_OF, "day_ahead", previous=fitted)
        (error,) = made.errors
        assert made.causes == {code, "short_history"}
        assert "in buggy_fit" in "".join(format_exception(error))


def test_a_backtest_warns_once_of_a_failed_retuning_and_once_of_a_model_error(monkeypatch):
    monkeypatch.setattr(MODELS["adaptive"], "fit", buggy_fit)
    with pytest.warns(RuntimeWarning) as caught:
        loadfc.backtest(inputs_of(*town(YOUNG)), "2024-08-20", "2024-08-21")
    assert [str(each.message) for each in caught] == [
        "Retuning failed, first on 2024-08-19 (IndexError: a bug).",
        "A model error lowered a forecast's status, first on 2024-08-19 (IndexError: a bug).",
    ]


@pytest.mark.parametrize(("error", "unexpected"), [(IndexError, True), (loadfc.FitError, False)])
def test_the_backtest_command_prints_a_traceback_only_if_unexpected(error, unexpected, tmp_path, monkeypatch, capsys):
    def fail(*arguments, **options):
        raise error("No fit today.")

    _, series = town(YOUNG)
    for name in ("load", "weather"):
        series[name].to_csv(tmp_path / f"{name}.csv", index=False)
    config = tmp_path / "loadfc.toml"
    config.write_text(
        '[sites.town]\ntimezone = "Europe/Berlin"\ncountry = "DE"\n'
        'load = { source = "file", path = "load.csv", unit = "MW" }\n'
        'weather = { source = "file", path = "weather.csv" }\n'
    )
    monkeypatch.setattr(MODELS["adaptive"], "fit", fail)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    assert main(["backtest", "--config", str(config), "--start", "2024-08-20", "--end", "2024-08-20"]) == 0
    printed = capsys.readouterr().err
    assert "town adaptive: warning: Retuning failed" in printed
    assert ("A model error lowered a forecast's status" in printed, "Traceback" in printed) == (unexpected, unexpected)
