"""Makes and stores the second opinion's forecasts that a site lacks, and raises an alert if that fails."""

from loadfc.data.history import History
from loadfc.data.inputs import Inputs
from loadfc.forecasting.opinion_forecasts import OPINION_WARNING, Collected, collect_opinions
from loadfc.forecasting.second_opinion import earns_weight
from loadfc.training.tuning import Tuning
from storage.records.opinions import save_opinions
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings
from tasks.run.opinion_process import TOO_SLOW, OpinionProcess


def store_opinions(
    run: SiteRun, inputs: Inputs, history: History, tuning: Tuning | None, model: OpinionProcess
) -> Collected:
    """A run that publishes nothing only completes the tuning's trial."""
    collected = collect_opinions(inputs, history, tuning, model.forecast, only_trial=not run.flow.publishes)
    if collected.new:
        with run.optional_write("second opinion"):
            save_opinions(run.store, collected.new)
    if tuning and collected.error and collected.error.code == TOO_SLOW and run.flow.publishes and not run.replay_at:
        run.result.retune_due |= earns_weight(collected.history, tuning) is None  # that flow has no gate to meet
    return collected


def report_weight(run: SiteRun, collected: Collected, tuning: Tuning | None) -> None:
    """Add the result of the trial to the site's summary. Nothing else shows why a second opinion is not used."""
    if tuning and run.site.second_opinion and not collected.error:
        weight = "a weight" if earns_weight(collected.history, tuning) else "no weight"
        run.result.add_summary(f"the second opinion earns {weight}")


def opinion_findings(collected: Collected) -> Findings:
    error = collected.error
    return {("fallback", "second opinion"): Finding.of("warning", error, f"{OPINION_WARNING} ") if error else None}
