"""Each script in examples/ runs in an empty folder, and prints what it promises."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_script(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr()
        assert not printed.err
        return printed.out.splitlines()

    return run_script


def test_every_script_has_a_test():
    scripts = {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")}
    assert scripts and scripts <= globals().keys()


def test_quickstart(run):
    bonds, boundary, exact, _, stated = np.loadtxt(run("quickstart")[2:], unpack=True)
    errors = abs(boundary - exact)
    assert (np.diff(bonds) > 0).all()
    assert errors[-1] < min(1e-3, errors[0] / 100)
    assert (errors < 4 * stated).all()


def test_score_sklearn_rbm(run):
    pytest.importorskip("sklearn")
    _, _, likelihood, error = np.loadtxt(run("score_sklearn_rbm")[1:], unpack=True)
    assert -64 * np.log(2) < likelihood[0] < likelihood[-1] < 0
    assert (error <= 1e-3).all()


def test_train_and_fill_in(run):
    lines = run("train_and_fill_in")
    reached = float(lines[0].split()[1].rstrip(","))
    assert -np.log(16) - 0.2 < reached <= -np.log(16)
    assert lines[-5:] == ["filled in", *["# . # #"] * 4]


def test_draw_network(run, tmp_path):
    image = pytest.importorskip("matplotlib.image")
    run("draw_network", "picture.png")
    assert image.imread(tmp_path / "picture.png").std() > 0.01
