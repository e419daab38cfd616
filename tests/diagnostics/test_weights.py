import numpy as np
import pytest

from bmnet.diagnostics.weights import summarise


def test_mean_error_and_effective_size_beyond_the_range_of_a_float():
    found = summarise(np.log([1.0, 3.0]) + 1e4)
    assert found.log_mean == pytest.approx(1e4 + np.log(2), abs=1e-9)
    assert (found.error, found.effective) == pytest.approx((0.5, 1.6))
