"""The real Chronos-2: `make test-chronos`."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from flows.daily import day_ahead
from loadfc.data.inputs import known_history
from loadfc.errors import SecondOpinionError
from loadfc.forecasting.opinion_forecasts import model_input
from loadfc.models.chronos import HUB_MODELS, ModelInput, chronos_forecast
from tests.flows.projects import NAIVE, open_alerts
from tests.loadfc.forecasting.plant import frame, plant
from tests.sites import run_flow, select, site_table, write_config

pytestmark = pytest.mark.chronos
WORKS = plant("2024-01-01", "2024-04-30")
MORNING = "2024-04-12T09:00"  # a Friday


def write_project(folder, keys):
    frame(WORKS.load).to_csv(folder / "load.csv", index=False)
    return write_config(folder, site_table(keys=f"{NAIVE}\n{keys}", paths={"load": "load.csv"}))


def test_without_the_setting_nothing_is_imported(tmp_path):
    code = (
        "import sys; from flows.daily import day_ahead; from tests.inline_workers import InlineChunk\n"
        "import tasks.run.workers; tasks.run.workers.ChunkProcess = InlineChunk\n"
        f"assert day_ahead.fn({str(write_project(tmp_path, ''))!r}, as_of={MORNING!r}).is_completed()\n"
        "assert not {'chronos', 'torch', 'transformers', 'huggingface_hub'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


def test_a_run_loads_it_by_name_and_it_earns_a_weight(tmp_path, monkeypatch, worker_processes, cli):
    monkeypatch.setattr("loadfc.forecasting.second_opinion.TRIAL_DAYS", 9)
    config = write_project(tmp_path, "second_opinion = 'chronos-2'")
    run_flow(day_ahead, config, MORNING)
    rows = select(config, "FROM gate_forecasts")
    assert not open_alerts(config) and rows["second_opinion_mw"].any()
    assert cli("recompute", "--config", config, "--as-of", MORNING)[0] == 0


@pytest.fixture(scope="module")
def folder():
    from huggingface_hub import hf_hub_download

    paths = [hf_hub_download(HUB_MODELS["chronos-2"], name) for name in ("config.json", "model.safetensors")]
    return Path(paths[0]).parent


def test_from_a_folder_it_forecasts_the_weekend_at_any_scale_and_across_gaps(folder):
    given, actual_mw = model_input(known_history(WORKS.inputs(), MORNING)), WORKS.load["2024-04-13"].to_numpy()
    load_mw = chronos_forecast(str(folder), given)
    assert np.abs(load_mw[-24:] - actual_mw).mean() < 0.3  # Friday is 2 MW higher
    np.testing.assert_array_equal(chronos_forecast(str(folder), given), load_mw)
    far_mw = chronos_forecast(str(folder), ModelInput(30_000 + given.load_mw, given.covariates))
    np.testing.assert_allclose(far_mw - 30_000, load_mw, atol=0.05)
    gaps, covariates = np.arange(2048) % 300 > 240, np.vstack([given.covariates, np.nan * given.covariates[0]])
    gappy_mw = chronos_forecast(str(folder), ModelInput(np.where(gaps, np.nan, given.load_mw), covariates))
    assert np.abs(gappy_mw[-24:] - actual_mw).mean() < 0.4
    np.testing.assert_allclose(chronos_forecast(str(folder), ModelInput(np.full(2048, 2.0), covariates)), 2, atol=1e-3)


@pytest.mark.parametrize("damage", ["cut short", "another model"])
def test_a_damaged_folder_is_refused(folder, tmp_path, damage):
    from safetensors.numpy import save

    (tmp_path / "config.json").write_bytes((folder / "config.json").read_bytes())
    content = save({"other": np.zeros(9, np.float32)})
    (tmp_path / "model.safetensors").write_bytes(content[:-9] if damage == "cut short" else content)
    with pytest.raises(SecondOpinionError, match=r"cannot be loaded \(.+\). Copy it again"):
        chronos_forecast(str(tmp_path), ModelInput(np.ones(48), np.ones((1, 72))))
