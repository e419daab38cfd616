import tracemalloc

import pytest

from bmnet import AIS, Auto, Boundary, Enumerate, Exact, ImportanceSampling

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


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
