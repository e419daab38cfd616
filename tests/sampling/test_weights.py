import numpy as np
import pytest

from bmnet.sampling.weights import summarise


def test_mean_error_and_effective_size_beyond_the_range_of_a_float():
    found = summarise(np.log([1.0, 3.0]) + 1e4)
    assert found.log_mean == pytest.approx(1e4 + np.log(2), abs=1e-9)
    assert (found.error, found.effective) == pytest.approx((0.5, 1.6))


def test_a_bound_above_the_estimate_is_a_reason_to_doubt_it():
    found = summarise(np.zeros(100))
    assert found.below(0.5, 0.1) and not found.below(0.2, 0.1)
