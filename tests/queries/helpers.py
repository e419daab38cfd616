import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from bmnet import AIS, Auto, Boundary, Enumerate, Exact, ImportanceSampling
from tests import oracle

# On the zoo's graphs, a bond size of 256 truncates nothing.
EXACT = {
    "exact": Exact(),
    "enumerate": Enumerate(),
    "auto": Auto(),
    "boundary": Boundary(256),
    "compiled": Boundary(256, engine="compiled"),
    "published": Boundary(256, engine="compiled", precondition=False),
}
SAMPLING = {"importance": ImportanceSampling(4, samples=2048), "ais": AIS(steps=40, chains=512)}


def each(methods):
    return pytest.mark.parametrize("method", methods.values(), ids=list(methods))


def worst_difference(found, graph):
    means, correlations = oracle.marginals(graph)
    assert list(found.means) == list(means) and list(found.correlations) == list(correlations)
    differences = [found.means[name] - means[name] for name in means]
    for edge, expected in correlations.items():
        weights, moments = graph.edges[edge]["weights"], found.correlations[edge]
        assert moments.shape == weights.shape
        if sparse.issparse(weights):
            assert_array_equal(moments.indptr, weights.indptr)
            assert_array_equal(moments.indices, weights.indices)
            entries = moments.tocoo()
            differences.append(entries.data - expected[entries.row, entries.col])
        else:
            differences.append((moments - expected).ravel())
    return np.abs(np.concatenate(differences)).max()


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
