import numpy as np
import pytest

from bmnet.diagnostics.weights import summarise


def test_mean_error_and_effective_size_beyond_the_range_of_a_float():
    found = summarise(np.log([1.0, 3.0]) + 1e4)
    assert found.log_mean == pytest.approx(1e4 + np.log(2), abs=1e-9)
    assert (found.error, found.effective) == pytest.approx((0.5, 1.6))


def test_a_difference_between_strata_is_not_unevenness_within_them():
    logs = np.random.default_rng(0).normal(size=50)
    assert summarise(logs).within_strata.effective == pytest.approx(summarise(logs).effective)
    apart = summarise(np.repeat([0.0, 9.0], [30, 10]), np.repeat([0, 1], [30, 10]))
    assert apart.effective == pytest.approx(10, rel=1e-3)
    assert apart.within_strata.effective == pytest.approx(40)
