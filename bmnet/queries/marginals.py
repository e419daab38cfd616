"""Means and correlations, of the model and of the model given data."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmnet.core.estimate import LogZ
from bmnet.core.solver import Method, Moments, System
from bmnet.core.spins import Spins
from bmnet.graph.canonical import Canonical, entries, like
from bmnet.methods.auto.choice import solver_for
from bmnet.runtime.threads import serial_blas


@dataclass(frozen=True, eq=False, repr=False)
class Marginals:
    """First and second moments, in the model's units. They are the derivatives of ln Z.

    Attributes:
        means: ``means[layer]`` is ⟨s⟩, of shape (size,).
        correlations: ``correlations[u, v]`` is the raw moment ⟨sᵤ sᵥᵀ⟩ for each edge and self-loop,
            shaped like its weights: dense if they are dense, and on their pattern if sparse.
        error: How far off the worst entry may be, as about one standard deviation; 0 if exact.
        reliable: False when ``error`` itself cannot be trusted.

    Example:
        >>> from bmnet import RBM
        >>> marginals = RBM(4, 3, seed=0).marginals()
        >>> marginals.means["h1"].shape, marginals.correlations["v", "h1"].shape
        ((3,), (4, 3))
    """

    means: dict[Hashable, np.ndarray]
    correlations: dict[tuple[Hashable, Hashable], Any]
    error: float
    reliable: bool

    def __repr__(self) -> str:
        flag = "" if self.reliable else ", UNRELIABLE"
        return f"<Marginals of layers {list(self.means)}, error {self.error:.2g}{flag}>"


def marginals(model: Canonical, method: Method) -> tuple[Marginals, LogZ]:
    """Return the marginals, and the estimate of ln Z that came with them."""
    with serial_blas():
        moments = _moments(model.system(), method)
    return in_model_units(model, moments), moments.log_z


def _moments(system: System, method: Method) -> Moments:
    """Zeros in dense weights may split a model into parts, which are independent."""
    spins = system.spins
    inside = np.ones(len(spins.first), bool)
    if not spins.couplings.all():
        part = spins.pruned.structure.component
        inside = part[spins.first] == part[spins.second]
        pairs = (each[inside] for each in (spins.first, spins.second, spins.couplings))
        system = replace(system, spins=Spins(spins.constant, spins.fields, *pairs))
    found = solver_for(method, system, moments=True).moments(system.fields, np.ones(1))
    products = found.means[spins.first] * found.means[spins.second]
    products[inside] = found.products
    return replace(found, products=products)


def in_model_units(model: Canonical, moments: Moments) -> Marginals:
    """Lay the moments of the free spins out by layer and by edge."""
    spins, signs = model.spins, model.with_clamps(moments.means)
    spin_of = np.cumsum(model.free) - 1
    keys = spins.first * spins.size + spins.second
    correlations = {}
    for u, v, weights in model.graph.edges(data="weights"):
        rows, columns, _ = entries(weights)
        a, b = rows + model.layers[u].start, columns + model.layers[v].start
        products = np.where(a == b, 1.0, signs[a] * signs[b])
        paired = model.free[a] & model.free[b] & (a != b)
        low, high = spin_of[np.minimum(a, b)[paired]], spin_of[np.maximum(a, b)[paired]]
        products[paired] = moments.products[np.searchsorted(keys, low * spins.size + high)]
        correlations[u, v] = like(weights, model.to_products(products, signs[a], signs[b]))
    means = {name: model.to_values(signs[units]) for name, units in model.layers.items()}
    return Marginals(means, correlations, float(moments.error), moments.log_z.reliable)
