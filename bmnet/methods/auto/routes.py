"""The exact routes, by estimated cost, and the loading of the kernels that Auto may need."""

from functools import cache

import numpy as np

from bmnet.exact.plan import plan_contraction, survey
from bmnet.methods.ais import AIS
from bmnet.methods.base import Method, RowProblem
from bmnet.methods.enumerate import Enumerate, enumeration_seconds
from bmnet.methods.exact import Exact
from bmnet.methods.importance import ImportanceSampling
from bmnet.methods.listing import Listing, is_short
from bmnet.model.spins import Spins
from bmnet.network.structure import structure_of

# The thread count must not change a choice, so costs are reckoned for a fixed number of cores.
CORES = 2
# Enumeration this cheap is taken without a look at the contraction.
_TRIVIAL_SECONDS = 0.1
# What cotengra's search typically gains on a sparse model, over the orders that are surveyed.
_SEARCH_GAIN = 30
_UNSLICED_BITS = 22


def exact_route(spins: Spins, seconds: float, *, keep_all: bool = False) -> Method | None:
    """The cheaper exact method, if it should finish in time; ``keep_all`` is for a pass back."""
    by_enumeration = enumeration_seconds(spins) / CORES
    if by_enumeration < min(_TRIVIAL_SECONDS, seconds):
        return Enumerate()
    found = survey(spins)
    by_contraction = found.seconds  # only slices run side by side, and many trees have none
    if found.worth_searching:
        by_contraction = min(by_contraction, found.search_seconds + by_contraction / _SEARCH_GAIN)
    elif found.order.bits > _UNSLICED_BITS and by_contraction < min(by_enumeration, seconds):
        # Slicing a long chain to fit in memory multiplies its cost by a factor for each link.
        plan = plan_contraction(found, Exact().max_bytes, spins.fields.itemsize, keep_all=keep_all)
        by_contraction = plan.seconds / min(plan.tree.nslices, CORES)
    if min(by_enumeration, by_contraction) > seconds:
        return None
    return Enumerate() if by_enumeration <= by_contraction else Exact()


def exact_row_route(problem: RowProblem, seconds: float, *, moments: bool) -> Method | None:
    """The same for many rows, which a contraction can share, and sometimes an enumeration."""
    if seconds > 0 and is_short(problem.spins):
        return Listing()
    spins = problem.spins if moments else problem.spins.pruned
    one, structure = enumeration_seconds(spins), structure_of(spins)
    shared = (
        not moments
        and not (problem.varying & structure.independent & (structure.degrees > 0)).any()
    )
    by_enumeration = one * (1 + problem.rows / 50 if shared else problem.rows) / CORES
    if by_enumeration < min(_TRIVIAL_SECONDS, seconds) / 10:
        return Enumerate()
    found = survey(spins, problem.varying, problem.rows)
    by_contraction = found.seconds * -(-problem.rows // found.batch_rows) / CORES
    if min(by_enumeration, by_contraction) * (4 if moments else 1) > seconds:
        return None
    return Enumerate() if by_enumeration <= by_contraction else Exact()


@cache
def load_kernels(name: str, is_complex: bool) -> None:
    """Run a method on three spins, which imports and compiles all that it needs."""
    methods: list[Method] = [
        Exact(),
        Enumerate(),
        ImportanceSampling(samples=1),
        AIS(steps=1, chains=1),
    ]
    couplings = np.array([1.0, 1.0], complex if is_complex else float)
    spins = Spins.from_pairs(0.0, np.zeros(3), np.array([0, 1]), np.array([1, 2]), couplings)
    next(method for method in methods if method._name == name)._estimate(spins)
