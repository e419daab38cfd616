import io
import sys

import networkx as nx
import numpy as np
import pytest

import bmnet
from tests import known, oracle, zoo

pytest.importorskip("matplotlib")


def marks(panel):
    """The wires of the network's panel, as (x0, y0, x1, y1), then its couplings and ties."""
    columns, rows, couplings, ties = panel.collections
    wires = [np.reshape(lines.get_segments(), (-1, 4)) for lines in (rows, columns)]
    return *wires, np.asarray(couplings.get_offsets()), np.asarray(ties.get_offsets())


def lies_on(points, wires):
    inside = (wires[:, :2] <= points[:, None]) & (points[:, None] <= wires[:, 2:])
    return inside.all(axis=2).any(axis=1).all()


def coupled_pairs(graph):
    pairs = set()
    for u, v, weights in graph.edges(data="weights"):
        pairs |= {frozenset({(u, i), (v, j)}) for i, j in np.argwhere(oracle.dense(weights))}
    clamped = {
        (name, unit)
        for name, values in graph.nodes(data="clamped", default=[])
        for unit in np.flatnonzero(~np.isnan(values))
    }
    return [pair for pair in pairs if not pair & clamped]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("kind", zoo.KINDS)
def test_a_dot_for_each_coupling_where_two_wires_cross(kind):
    graph = zoo.layer_graph(kind)
    model = bmnet.BoltzmannMachine(graph)
    left, right = model.draw().axes
    rows, columns, couplings, ties = marks(right)
    assert len(couplings) == len(coupled_pairs(graph))
    assert all(lies_on(points, wires) for points in (couplings, ties) for wires in (rows, columns))
    network = model.to_tensor_network()
    assert right.get_title() == f"2D network, {network.Lx} × {network.Ly} sites"
    labels = {text.get_text(): text.get_color() for text in left.texts}
    assert labels.keys() == {f"{name} ({size})" for name, size in graph.nodes(data="size")}
    assert len({tuple(colour) for colour in labels.values()}) == len(graph)
    for text in right.texts:
        name = text.get_text()
        assert (text.get_color() == labels[f"{name} ({graph.nodes[name]['size']})"]).all()


@pytest.mark.parametrize("sizes", [[784, 15], [784, 500], [3] * 60], ids=len)
def test_large_models_stay_legible(sizes):
    figure = bmnet.DBM(sizes, seed=0).draw()
    figure.draw_without_rendering()
    rows, columns, couplings, _ = marks(figure.axes[1])
    assert max(len(rows), len(columns)) <= 100 and lies_on(couplings, rows)
    assert "A line stands for up to" in figure.axes[1].get_xlabel()
    boxes = [text.get_window_extent() for panel in figure.axes for text in panel.texts]
    for box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert box.count_overlaps(boxes) == 1


def test_a_dense_lone_layer_says_how_many_couplings_it_leaves_out():
    graph = nx.complete_bipartite_graph(60, 40)
    nx.set_edge_attributes(graph, 0.1, "weight")
    panel = bmnet.BoltzmannMachine.from_units(graph, units="spin").draw().axes[0]
    assert panel.get_xlabel().startswith(f"{len(panel.collections[0].get_segments())} of the 2400")


def test_the_legend_has_only_what_is_shown():
    model = bmnet.RBM(30, 2, seed=0)
    assert legend(model.draw()) == ["visible", "hidden", "coupling"]
    one_in_the_middle = np.where(np.arange(30) == 15, 1, np.nan)
    assert "clamped" in " ".join(legend(model.condition({"v": one_in_the_middle}).draw()))
    nothing_free = model.condition({"v": np.ones(30), "h1": [1, 1]}).draw()
    assert "coupling" not in legend(nothing_free)


def test_any_name_can_be_drawn_and_a_notebook_gets_a_picture():
    from matplotlib.image import imread

    graph = nx.Graph([(r"$\oops$", ("a", 1)), (("a", 1), "a name that goes on and on and on")])
    nx.set_node_attributes(graph, 2, "size")
    figure = bmnet.BoltzmannMachine.random(graph, seed=0).draw()
    assert imread(io.BytesIO(figure._repr_png_())).std() > 0.01


def test_a_wavefunction():
    psi = bmnet.Wavefunction.from_arrays([np.full((4, 3), 0.1j)], [np.zeros(4), np.zeros(3)])
    assert len(marks(psi.draw().axes[1])[2]) == 12


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match='its "draw" extra'):
        bmnet.RBM(4, 3).draw()


def test_the_preconditioned_picture_is_of_the_preconditioned_network():
    model = known.planar_glass("square", 10, 1)[0]
    network, title = (
        model.to_tensor_network(precondition=True),
        model.draw(precondition=True).axes[1].get_title(),
    )
    assert (
        title
        == f"2D network, {network.Lx} × {network.Ly} sites"
        != model.draw().axes[1].get_title()
    )
