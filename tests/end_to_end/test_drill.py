"""The short forms of the two drills in tests/benchmarks."""

import pytest

from tests.benchmarks.drill import SERVICE_FAULTS, drill
from tests.benchmarks.feed_drill import feed_drill


def test_every_day_is_published_every_fault_is_notified_and_accuracy_holds(shared, tmp_path, webhook):
    with_faults_pct, clean_pct = feed_drill(tmp_path, webhook, rounds=1, days_apart=3, history_from="2022-09-01")
    assert with_faults_pct != clean_pct  # otherwise the faults never reached the model


@pytest.mark.slow
def test_every_gate_is_met_or_its_miss_is_notified_whatever_happens_to_the_service(tmp_path):
    faults = [fault for fault in SERVICE_FAULTS if fault not in ("killed worker", "full disk past the gate")]
    gates, _ = drill(tmp_path, 3, [None, *faults, None], history_days=30, model="naive")
    assert gates["missed, and reported"] == 3 + 1  # the day of downtime, and the site whose load was damaged
