from typing import NamedTuple

import numpy as np
import pytest

import bmnet
from bmnet.cli import main
from tests import zoo


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in a folder with a few files."""
    monkeypatch.chdir(tmp_path)
    bmnet.BoltzmannMachine(zoo.layer_graph("chain", "binary")).save("chain.npz")
    np.savez("plain.npz", weights=np.eye(3, 2), visible_bias=np.zeros(3), hidden_bias=np.zeros(2))
    np.savez("sets.npz", train=[[0, 0, 0]], test=[[0, 1, 1], [1, 0, 0]], none=np.zeros((0, 3)))
    (tmp_path / "rows.csv").write_text("a,b,c\n0,1,1\n1,0,0\n")
    (tmp_path / "pair.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 2 3 4")
    (tmp_path / "pair.evid").write_text("1 0 1")
    (tmp_path / "empty").touch()

    def run(line):
        return Outcome(main(line.split()), *capsys.readouterr())

    return run
