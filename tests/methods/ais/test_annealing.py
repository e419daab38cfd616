import numpy as np
import pytest

from bmnet import BoltzmannMachine
from bmnet.methods.ais.annealing import Annealer, Run
from tests import oracle, zoo


@pytest.mark.parametrize("kind", ["chain", "odd cycle", "sparse lateral"])
def test_steps_at_the_model_keep_its_distribution(kind):
    graph = zoo.layer_graph(kind, scale=0.4)
    spins = BoltzmannMachine(graph)._model.spins
    base = np.random.default_rng(0).normal(size=spins.size)
    (chains,) = Annealer(spins).run([Run(base, np.ones(60), 8192, seed=0)])
    states, log_weights = oracle.table(graph)
    flat, p = np.hstack(list(states.values())), np.exp(log_weights - oracle.log_z(graph))
    drawn = chains.states.astype(float)
    np.testing.assert_allclose(drawn.mean(axis=0), p @ flat, atol=0.05)
    np.testing.assert_allclose(drawn.T @ drawn / len(drawn), flat.T * p @ flat, atol=0.05)
