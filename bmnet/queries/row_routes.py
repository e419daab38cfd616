"""Which method sums over what each data row leaves open."""

from bmnet.methods.auto.routes import exact_row_route
from bmnet.methods.base import Method, RowProblem
from bmnet.methods.enumerate import Enumerate
from bmnet.methods.exact import Exact
from bmnet.methods.listing import Listing, is_short
from bmnet.methods.uncoupled import unless_uncoupled

# An approximation and its check take about this long, so an exact route that is faster is better.
SECONDS_PER_ROW = 0.02


def row_solver(method: Method, problem: RowProblem, *, moments: bool) -> Method:
    """The closed form, or else a cheap exact route, which batches the rows; or else ``method``."""
    solver = unless_uncoupled(method, problem.spins)
    if solver is not method or isinstance(method, Exact):
        return solver
    if isinstance(method, Enumerate) and not moments:
        return Listing() if is_short(problem.spins) else method
    seconds = SECONDS_PER_ROW * problem.rows * (3 if moments else 1)
    return exact_row_route(problem, seconds, moments=moments) or method
