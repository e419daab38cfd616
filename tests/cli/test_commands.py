import json
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import bmnet
from tests import oracle, zoo

CHAIN = zoo.layer_graph("chain", "binary")


def estimate(outcome):
    assert outcome.status == 0 and outcome.err == ""
    return json.loads(outcome.out)


def test_logz_prints_one_line(command):
    status, out, err = command("logz chain.npz")
    value = re.fullmatch(r"ln Z = (\S+) \(\w+, \S+ s\)\n", out)[1]
    assert (status, err) == (0, "") and float(value) == pytest.approx(oracle.log_z(CHAIN), abs=1e-9)


@pytest.mark.parametrize("method", ["exact", "enumerate", "boundary", "importance", "ais"])
def test_every_method_as_json(command, method):
    found = estimate(command(f"logz chain.npz --json --seed 1 --method {method}"))
    assert list(found) == [field.name for field in fields(bmnet.Estimate)]
    assert found["method"] == method and found["reliable"] and found["error"] < 0.05
    assert found["value"] == pytest.approx(oracle.log_z(CHAIN), abs=5 * found["error"] + 1e-10)


@pytest.mark.parametrize(
    ("flags", "details"),
    [
        ("--max-bond 7", {"max_bond": 7}),
        ("--method importance --max-bond 3 --seed 4", {"max_bond": 3, "seed": 4}),
        ("--tol 0.5 --seconds 7 --seed 2", {"tol": 0.5, "seconds_allowed": 7, "seed": 2}),
    ],
)
def test_flags_reach_the_method(command, flags, details):
    assert estimate(command(f"logz {flags} chain.npz --json"))["details"].items() >= details.items()


@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {"seed": 0}), ("--seed 3 --units binary", {"seed": 3, "units": "binary"})],
)
def test_a_random_model(command, flags, options):
    expected = oracle.log_z(bmnet.DBM([4, 3, 2], **options).graph)
    assert estimate(command(f"logz --layers 4,3,2 --json {flags}"))["value"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("source", "z"),
    [
        ("pair.uai", 1 + 2 + 3 + 4),
        ("pair.uai --evidence pair.evid", 3 + 4),
        ("plain.npz --units binary", 2 * (3 + np.e) ** 2),
        ("plain.npz --units spin", 2 * (4 * np.cosh(1)) ** 2),
    ],
)
@pytest.mark.parametrize("output", ["out.npz", "out.uai", "out.uai.gz"])
def test_z_survives_conversion(command, source, z, output):
    assert command(f"convert {source} {output}") == (0, "", "")
    for file in (source, output):
        assert estimate(command(f"logz {file} --json"))["value"] == pytest.approx(np.log(z))


@pytest.mark.parametrize("data", ["rows.csv", "sets.npz --key test"])
def test_score(command, data):
    expected = oracle.log_prob(CHAIN, [[0, 1, 1], [1, 0, 0]]).mean()
    assert estimate(command(f"score chain.npz {data} --json"))["value"] == pytest.approx(expected)
    assert command(f"score chain.npz {data}").out.startswith("mean log-likelihood = -")


def test_a_poor_estimate_is_flagged_with_a_remedy_in_flags(command):
    bmnet.RBM(14, 14, scale=1, seed=0).save("strong.npz")
    status, out, err = command("logz strong.npz --max-bond 1 --json")
    found = json.loads(out)
    assert status == 0 and (not found["reliable"] or found["error"] > 0.1)
    assert re.fullmatch(r"bmnet: warning: ln Z .*Raise --max-bond.*\n", err)
    assert "max_bond" not in err


@pytest.mark.parametrize(
    ("arguments", "name", "start"),
    [
        ("chain.npz a.png", "a.png", b"\x89PNG"),
        ("--layers 4,3 a.PDF", "a.PDF", b"%PDF"),
        ("-o a.svg pair.uai --evidence pair.evid", "a.svg", b"<?xml"),
    ],
)
def test_draw(command, arguments, name, start):
    pytest.importorskip("matplotlib")
    assert command(f"draw {arguments}") == (0, "", "")
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize("name", ["", "logz", "score", "convert", "draw"])
def test_the_manual_has_every_flag_of_the_help(command, name):
    status, out, _ = command(f"{name} --help")
    page = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    assert status == 0 and out.startswith(f"usage: bmnet {name}")
    assert [flag for flag in re.findall(r" (--[a-z-]+)", out) if flag not in page] == []


def test_version(command):
    assert command("--version") == (0, f"bmnet {bmnet.__version__}\n", "")
