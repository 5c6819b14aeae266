"""Networks of smooth units: read, written and lowered, against onnxruntime."""

import numpy as np
import onnxruntime
import pytest
from guard_cases import CASES, bad_network, onnx_of, subject

import nncodegen
from nncodegen.emit import network_to_onnx
from nncodegen.readers import problem_from_dict, read_network

OPERATORS = {
    "tanh": ("Tanh", {}),
    "sigmoid": ("Sigmoid", {}),
    "elu": ("Elu", {}),
    "gelu": ("Gelu", {}),
    "gelu_tanh": ("Gelu", {"approximate": "tanh"}),
}
PROBLEM = problem_from_dict(CASES["reference"])
STATES = np.random.default_rng(0).uniform(-3, 3, (500, 4)).astype(np.float32)


def by_runtime(path, states=STATES):
    return onnxruntime.InferenceSession(str(path)).run(None, {"x": states})[0]


@pytest.mark.parametrize("kind", OPERATORS)
def test_it_is_read_and_written_as_onnxruntime_computes_it(kind, tmp_path):
    operator, attributes = OPERATORS[kind]
    path = onnx_of(bad_network(PROBLEM, kind, (7, 5)), operator, tmp_path / "given.onnx", **attributes)
    network = read_network(path)
    assert [layer.activation for layer in network.layers] == [kind, kind, "relu"] and network.hidden == (7, 5)
    assert network(STATES) == pytest.approx(by_runtime(path), abs=2e-5)
    (written := tmp_path / "written.onnx").write_bytes(network_to_onnx(network))
    assert by_runtime(written) == pytest.approx(by_runtime(path), abs=2e-5)
    if kind != "gelu_tanh":  # a GELU is written out with Erf, as older exporters do
        assert read_network(written)(STATES) == pytest.approx(network(STATES), abs=2e-5)


@pytest.mark.parametrize(
    ("recipe", "error"),
    [
        (("reference", "tanh", "int16"), 3e-3),
        (("vertices", "elu", "float32"), 1e-3),
        (("disturbed", "gelu", "float64"), 1e-3),
    ],
)
def test_the_code_is_near_the_graph(recipe, error, tmp_path):
    program = subject(*recipe)[0]
    path = onnx_of(program.controller.network, OPERATORS[recipe[1]][0], tmp_path / "given.onnx")
    states = (
        np.random.default_rng(0).uniform(-1, 1, (500, program.controller.network.inputs)).astype(np.float32)
    )
    found = program.decode(program.network(program.encode(states)))
    assert 0 < np.abs(found - np.clip(by_runtime(path, states), -1, 1)).max() < error


@pytest.mark.parametrize(
    ("operator", "attributes", "cause"),
    [
        ("Elu", {"alpha": 0.5}, "an alpha of 1"),
        ("Erf", {}, "part of a GELU"),
        ("Softplus", {}, "train with ReLU, Tanh"),
    ],
)
def test_what_is_refused(operator, attributes, cause, tmp_path):
    with pytest.raises(nncodegen.InputError, match=cause):
        read_network(onnx_of(bad_network(PROBLEM, "relu"), operator, tmp_path / "given.onnx", **attributes))


def test_no_bound_is_given_of_smooth_units():
    with pytest.raises(nncodegen.InputError, match="Tanh units"):
        nncodegen.bound(
            "network-gain", CASES["regulator"], bad_network(problem_from_dict(CASES["regulator"]), "tanh")
        )
