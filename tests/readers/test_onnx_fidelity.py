"""The folded network keeps the graph's precision, and the comparison with the graph catches it when it does not."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from readers.onnx_graphs import Graph, assert_agrees_with_onnxruntime, saved, written

from nncodegen.arithmetic.pruning import prune
from nncodegen.model import InputError
from nncodegen.readers import onnx_moves, onnx_operators, read_network
from nncodegen.readers.tracing import Trace

pytestmark = pytest.mark.filterwarnings("error")

FORMS = {"clip": "y = Clip(x, low, high)", "max and min": "a = Max(low, x) y = Min(a, high)"}
SIZES = [0.5, 2.0**20, 2.0**30, 2.0**67, float(np.finfo(np.float32).max)]


def limited(form, low, high, folder):
    return read_network(
        saved(written(FORMS[form], 18, f"float low = {{{low}}}, float high = {{{high}}}"), folder)
    )


@pytest.mark.parametrize("form", FORMS)
def test_wide_limits_cost_no_precision_and_still_limit(form, tmp_path):
    for low, high in product(SIZES, SIZES):
        network = limited(form, -low, high, tmp_path)
        for x in ([1e-3, -0.3, 7.7, -9.1], np.minimum([low, low / 4, high, high / 4], 1e25) * [-2, -2, 2, 2]):
            np.testing.assert_allclose(
                network(x),
                np.clip(x, -low, high),
                rtol=1e-12,
                atol=1e-15 * np.abs(x).max() * (min(low, high) < 1),
            )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("low", "high"), [(-1e6, 1e6), (-1e20, 1e20), (-1e9, 0.5)])
def test_the_units_that_can_fire_hold_no_wide_limit(form, low, high, tmp_path):
    """Only those are stored in the generated code, so it fits fixed point."""
    network = limited(form, low, high, tmp_path)
    live = prune(SimpleNamespace(network=network), np.full(4, -10.0), np.full(4, 10.0))[0].live_units
    biases = [layer.bias[units] for layer, units in zip(network.layers, [*live, slice(None)], strict=True)]
    assert np.abs(np.concatenate(biases)).max() <= 0.5


def test_an_ordinary_limit_beside_a_tiny_signal(tmp_path):
    constants = f"float s = {{{2.0**-50}}}, float low = {{-1}}, float high = {{1}}"
    network = read_network(
        saved(written("a = Mul(x, s) b = Clip(a, low, high) y = Div(b, s)", 18, constants), tmp_path)
    )
    assert network([0.1, -0.2, 0.3, 4]).tolist() == [0.1, -0.2, 0.3, 4]


def test_ordinary_limits_keep_the_layers_whose_hash_output_folders_hold(tmp_path):
    first, last = limited("clip", -1000, 2, tmp_path).layers
    np.testing.assert_array_equal(first.weight, np.vstack([np.eye(4), np.eye(4)]))
    np.testing.assert_array_equal(last.weight, np.hstack([np.eye(4), -np.eye(4)]))
    assert (first.bias.tolist(), last.bias.tolist()) == ([1000] * 4 + [-2] * 4, [-1000] * 4)
    assert [layer.bias[0] for layer in limited("max and min", -1000, 2, tmp_path).layers] == [1000, 1002, 2]


def test_rounding_beside_an_exact_zero_is_no_difference(tmp_path):
    """It would send the network to the folding for wide limits, and so change its hash."""
    graph = Graph(np.random.default_rng(0))
    graph.add("Relu", graph.add("Sub", None, graph.constant([5.0])))
    graph.add("MatMul", None, graph.random(3, 7))
    graph.add("Clip", None, graph.constant(-0.3), graph.constant(0.7))
    graph.add("MatMul", graph.add("Div", None, graph.constant([7.0])), graph.random(7, 8))
    assert read_network(saved(graph.model(), tmp_path)).layers[1].bias.tolist() == pytest.approx(
        [0.3] * 7 + [-0.7] * 7
    )


def layered(widths, offset=0.0, spread=1.0, limit=None):
    graph = Graph(np.random.default_rng(0), width=widths[0])
    graph.add("Div", graph.add("Sub", None, graph.constant([offset])), graph.constant([spread]))
    for index, width in enumerate(widths[1:]):
        weight = graph.rng.normal(size=(graph.width, width)) * np.sqrt(2 / graph.width)
        graph.add("Gemm", graph.add("Relu") if index else None, graph.constant(weight), graph.random(width))
        graph.width = width
    if limit:
        graph.add("Clip", None, *map(graph.constant, limit))
    return graph.model()


@pytest.mark.parametrize(
    "model",
    [
        layered([4, 16, 2], offset=101325.0, spread=0.01, limit=(-1, 0)),
        layered([4, 16, 2], spread=1e-6, limit=(-1e5, 0)),
        layered([4, 16, 2], spread=1e9),
        layered([4, *[12] * 40, 2]),
        layered([32, 400, 400, 8]),
    ],
    ids=["offset", "steep", "flat", "deep", "wide"],
)
def test_honest_float32_networks_are_not_refused(model, tmp_path):
    assert_agrees_with_onnxruntime(saved(model, tmp_path), 1e-4)


def test_every_example_is_read(examples):
    paths = sorted(examples.glob("*.onnx"))
    assert paths
    for path in paths:
        assert_agrees_with_onnxruntime(path)


def plant(fault, monkeypatch):
    gemm, network = onnx_operators.AFFINE["Gemm"], Trace.network
    if fault == "slight gain":
        monkeypatch.setitem(onnx_operators.AFFINE, "Gemm", lambda call: gemm(call) * 1.00002)
    elif fault == "slight offset":
        monkeypatch.setattr(Trace, "network", lambda trace, output: network(trace, output + 1e-4))
    elif fault == "swapped entries":
        monkeypatch.setitem(onnx_moves.MOVES, "GatherND", lambda call: call.inputs[0])
    elif fault == "cancellation":
        monkeypatch.setattr("nncodegen.readers.clamps.Clamps._is_wide", lambda *_: np.array(False))
    else:
        monkeypatch.setattr("nncodegen.readers.onnx_folding.evaluated", lambda *_: [np.ones(1, np.float32)])


@pytest.mark.parametrize(
    ("fault", "model"),
    [
        ("slight gain", layered([4, 16, 16, 2])),
        ("slight offset", layered([4, 16, 16, 2])),
        ("swapped entries", written("y = GatherND(x, i)", 18, "int64[1,4,2] i = {0, 1, 0, 0, 0, 2, 0, 3}")),
        ("cancellation", written("y = Max(x, low)", 18, "float low = {-1e12}")),
        ("wrong constant", written("e = Exp(c) y = Mul(x, e)", 18, "float c = {0.001}")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_in_the_folding_is_caught(fault, model, tmp_path, monkeypatch):
    assert_agrees_with_onnxruntime(path := saved(model, tmp_path))
    plant(fault, monkeypatch)
    with pytest.raises(InputError, match=r"net\.onnx: graph: at x = .* but the network read from it gives"):
        read_network(path)


def test_a_fault_is_caught_where_only_states_near_an_offset_show_it(tmp_path, monkeypatch):
    constants = "float c = {1000}, float low = {-1}, float high = {1}"
    path = saved(written("a = Sub(x, c) y = Clip(a, low, high)", 18, constants), tmp_path)
    subtract = onnx_operators.AFFINE["Sub"]
    monkeypatch.setitem(onnx_operators.AFFINE, "Sub", lambda call: subtract(call) * 2.0)
    with pytest.raises(InputError, match="the network read from it gives"):
        read_network(path)


def test_rows_of_a_batch_must_not_affect_each_other(tmp_path):
    model = written("m = ReduceMean<axes=[0]>(x) y = Add(x, m)", 13, given="float[8,4] x")
    with pytest.raises(InputError, match="rows of its batch affect each other"):
        read_network(saved(model, tmp_path))
