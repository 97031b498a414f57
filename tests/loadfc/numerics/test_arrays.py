import numpy as np
import pytest

from loadfc.numerics.arrays import quantile


@pytest.mark.parametrize("count", [1, 2, 3, 20, 21, 500])
def test_quantile_matches_numpy(count):
    values = np.random.default_rng(count).normal(size=count).round(1)
    for share in (0, 0.5, 0.95, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share), abs=1e-12)
