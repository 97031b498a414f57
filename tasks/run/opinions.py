"""Makes and stores the second opinion's forecasts that a site lacks, and raises an alert if that fails."""

from loadfc.data.history import History
from loadfc.data.inputs import Inputs
from loadfc.forecasting.opinion_forecasts import OPINION_WARNING, OpinionResult, collect_opinions
from loadfc.training.tuning import Tuning
from storage.records.opinions import save_opinions
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings
from tasks.run.opinion_process import TOO_SLOW, OpinionProcess


def store_opinions(
    run: SiteRun, inputs: Inputs, history: History, tuning: Tuning | None, model: OpinionProcess
) -> OpinionResult:
    """A run that publishes nothing only completes the tuning's trial."""
    collected = collect_opinions(inputs, history, tuning, model.forecast, only_trial=not run.flow.publishes)
    if collected.new:
        with run.optional_write("second opinion"):
            save_opinions(run.store, collected.new)
    if collected.error and collected.error.code == TOO_SLOW and run.flow.publishes and not run.replay_at:
        run.result.retune_due |= collected.has_weight is None  # that flow has no gate to meet
    return collected


def report_weight(run: SiteRun, collected: OpinionResult) -> None:
    """Add the result of the trial to the site's summary. Nothing else shows why a second opinion is not used."""
    if collected.has_weight is not None and not collected.error:
        weight = "a weight" if collected.has_weight else "no weight"
        run.result.add_summary(f"the second opinion earns {weight}")


def opinion_findings(collected: OpinionResult) -> Findings:
    error = collected.error
    return {("fallback", "second opinion"): Finding.of("warning", error, f"{OPINION_WARNING} ") if error else None}
