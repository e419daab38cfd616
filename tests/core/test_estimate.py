import dataclasses
import json
import math
import pickle

import pytest

from bmnet import AIS, DBM, Estimate


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        (Estimate(1.5, 0, True, "exact", 0.25), "1.5000000000 (exact, 0.25 s)"),
        (Estimate(451.2813, 0.034, True, "ais", 61.2), "451.281 ± 0.034 (ais, 61 s)"),
        (Estimate(451.28, 120, False, "ais", 1), "451 ± 120 (ais, 1 s) UNRELIABLE"),
        (Estimate(2, 3e-9, True, "boundary", 1), "2.0000000000 ± 3.0e-09 (boundary, 1 s)"),
        (Estimate(2, math.inf, False, "ais", 1), "2.00 ± inf (ais, 1 s) UNRELIABLE"),
        (Estimate(2, math.nan, False, "ais", 1), "2.00 ± nan (ais, 1 s) UNRELIABLE"),
    ],
)
def test_printing(estimate, text):
    assert str(estimate) == text


@pytest.mark.parametrize(
    "method", ["exact", "enumerate", "boundary", "importance", AIS(steps=50), "auto"], ids=str
)
def test_records_are_frozen_and_plain(method):
    model = DBM([4, 3, 3], seed=0)
    for estimate in (
        model.estimate_log_z(method=method),
        model.estimate_log_likelihood([[1, 1, -1, 1]], method=method),
    ):
        assert pickle.loads(pickle.dumps(estimate)) == estimate
        assert Estimate(**json.loads(estimate.to_json())) == estimate
        assert [type(x) for x in dataclasses.astuple(estimate)[:4]] == [float, float, bool, str]
        with pytest.raises(dataclasses.FrozenInstanceError):
            estimate.value = 0


def test_json_has_null_for_what_is_not_finite():
    fields = json.loads(Estimate(-math.inf, 1, False, "ais", 0, {"k": [math.nan, 1]}).to_json())
    assert (fields["value"], fields["details"]) == (None, {"k": [None, 1]})
