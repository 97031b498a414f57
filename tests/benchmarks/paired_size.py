"""How often the paired test of `backtest --against` finds a difference: python -m tests.benchmarks.paired_size

Prints Markdown. Each forecast's daily error is a shared AR(1) process plus one of its own, and its loss is the absolute
error. A plain paired t-test is shown for comparison.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.stats import ttest_rel

from loadfc.evaluation.paired import SIGNIFICANCE, diebold_mariano
from tests.benchmarks.markdown import print_header, print_row


def rejected_pct(days, correlation, ratio=1.0, trials=4000):
    """For the test and for the t-test. The second forecast's errors are `ratio` times as large as the first's."""
    noise = np.random.default_rng(0).standard_normal((3, trials, days + 100))
    shared, first, second = lfilter([1], [1, -correlation], noise)[..., -days:]
    losses, others = np.abs(shared + first / 2), ratio * np.abs(shared + second / 2)
    p_values = np.array([diebold_mariano(*pair).p_value for pair in zip(losses, others, strict=True)])
    return [100 * np.mean(each < SIGNIFICANCE) for each in (p_values, ttest_rel(losses, others, axis=1).pvalue)]


if __name__ == "__main__":
    columns = ("Days", "Correlation", "Equally good, %", "The same by a t-test, %", "One 20% worse, %")
    print_header("Comparisons that are significant at 5%", *columns)
    for days in (7, 30, 90, 365):
        for correlation in (0, 0.5, 0.8):
            print_row(
                str(days), str(correlation), *rejected_pct(days, correlation), rejected_pct(days, correlation, 1.2)[0]
            )
