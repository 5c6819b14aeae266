"""Small problems that between them have every key that a guard combines with, and networks that are no good."""

import tempfile
from functools import cache
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
from onnx import TensorProto, helper, numpy_helper

import nncodegen
from nncodegen.model import Layer, Network
from nncodegen.readers import problem_from_dict
from nncodegen.trusted.formats.model_file import read_certificate, read_program

HEXAGON = {
    "F": [[0.866, 0.5], [0, 1], [-0.866, 0.5], [-0.866, -0.5], [0, -1], [0.866, -0.5]],
    "g": [1.0] * 6,
}


def cart(**tables):
    """A cart whose speed rides its limit. Each keyword adds keys to a table."""
    problem = {
        "name": "cart",
        "plant": {"dt": 0.2, "A": [[1, 0.2], [0, 1]], "B": [0.02, 0.2], "C": [[1, 0]]},
        "constraints": {"x_min": [-4, -1], "x_max": [4, 1], "u_min": -1, "u_max": 1},
        "mpc": {"horizon": 8, "Q": [1, 0.1], "R": 0.1},
        "start": {"x_min": [-2.5, -0.3], "x_max": [2.5, 0.3]},
    }
    return problem | {key: problem.get(key, {}) | more for key, more in tables.items()}


TRACKED = {"outputs": [0], "min": -2, "max": 2.5}
RATE = {"du_min": -0.5, "du_max": 0.5}
CASES = {
    "regulator": cart(),
    "reference": cart(reference=TRACKED, constraints=RATE, mpc={"Rdu": 0.1}),
    "disturbed": cart(
        reference=TRACKED, plant={"delay": 2}, disturbance={"process": [0.001, 0.004], "measurement": 0.002}
    ),
    "observer": cart(
        reference=TRACKED, sensors={"C": [[1, 0]], "noise": 0.001}, disturbance={"input_offset": 0.05}
    ),
    "vertices": cart(plant={"vertices": [{"B": [0.018, 0.18]}, {"B": [0.022, 0.22]}]}, reference=TRACKED),
    "hexagon": {
        "name": "cart",
        "plant": {
            "dt": 1,
            "A": [[0.95, 0.1], [-0.1, 0.95]],
            "B": [[0.3, 0], [0, 0.3]],
            "C": [[1, 0], [0, 1]],
        },
        "constraints": {"x_min": -2.2, "x_max": [1.4, 2.2], "input": HEXAGON, "du_min": -0.6, "du_max": 0.6},
        "mpc": {"horizon": 5, "Q": 1, "R": 0.01},
        "start": {"x_min": -0.8, "x_max": 0.8},
        "reference": {"outputs": [0, 1], "min": -1.2, "max": [1.2, 0.4]},  # its middle needs an input
    },
    "drift": {
        "name": "cart",
        "plant": {
            "dt": 0.2,
            "A": [[1, 0.2, 0], [0, 0.9, 0.2], [0, 0, 0.6]],
            "B": [0, 0, 0.4],
            "C": [[0, 1, 1]],
            "D": [[0.5]],
        },
        "constraints": {"y_min": -1.5, "y_max": 1.8, "u_min": -1, "u_max": 2},
        "mpc": {"horizon": 6, "Q": [0, 4, 0], "R": 0.05},
        "start": {"x_min": [-1, -1, -0.2], "x_max": [1, 1, 0.2]},
    },
    "uncertain state": {  # the vertices act on a state with no limit, and on no input
        "name": "cart",
        "plant": {
            "dt": 0.2,
            "A": [[1, 0.2], [0, 0.5]],
            "B": [0, 0.5],
            "vertices": [{"A": [[1, 0.2], [0, 0.48]]}, {"A": [[1, 0.2], [0, 0.52]]}],
        },
        "constraints": {"x_min": [-4, -np.inf], "x_max": [4, np.inf], "u_min": -1, "u_max": 1},
        "mpc": {"horizon": 8, "Q": [1, 0.1], "R": 0.1},
        "start": {"x_min": [-2.5, -0.3], "x_max": [2.5, 0.3]},
    },
}


def bad_network(problem, kind, widths=(6,), seed=0):
    """Random units of this activation. One that is "stuck" asks for the largest input almost everywhere."""
    rng, sizes = np.random.default_rng(seed), (problem.loop.states, *widths, problem.inputs)
    if kind == "stuck":
        both = np.vstack([np.eye(sizes[0]), -np.eye(sizes[0])])
        return Network(
            (
                Layer(both, -both @ problem.loop.x_eq),
                Layer(np.full((sizes[-1], len(both)), 30.0), [0.0] * sizes[-1]),
            )
        )
    layers = [
        Layer(
            2 * rng.normal(size=(b, a)) / np.sqrt(a),
            rng.normal(size=b) / 2,
            kind if i < len(widths) else "relu",
        )
        for i, (a, b) in enumerate(pairwise(sizes))
    ]
    return Network(tuple(layers))


_SCRATCH = tempfile.TemporaryDirectory(prefix="nncodegen-tests-")


@cache
def generated(case, kind="relu", format="float32"):
    """A folder that all tests share."""
    folder = Path(_SCRATCH.name, f"{case} {kind} {format}")
    with mock.patch("nncodegen.report.page._draw"):
        output = built(case, folder, kind, format=format)
    assert output.ok, output.certificate.summary
    return folder


def subject(*recipe):
    """The Program and the certificate."""
    certificate = read_certificate(generated(*recipe))
    return read_program(generated(*recipe), certificate), certificate


def built(case, folder, kind="relu", verb=nncodegen.generate, **options):
    problem = problem_from_dict(CASES[case])
    network = problem.user_network(bad_network(problem, kind))
    return verb(CASES[case], network, output=folder, guard="always", **options)


def onnx_of(network, operator, path, opset=20, **attributes):
    """With this operator after each hidden layer."""
    nodes, constants, signal = [], [], "x"
    for i, layer in enumerate(network.layers):
        constants += [
            numpy_helper.from_array(np.float32(layer.weight), f"w{i}"),
            numpy_helper.from_array(np.float32(layer.bias), f"b{i}"),
        ]
        nodes.append(helper.make_node("Gemm", [signal, f"w{i}", f"b{i}"], [signal := f"s{i}"], transB=1))
        if i + 1 < len(network.layers):
            nodes.append(helper.make_node(operator, [signal], [signal := f"a{i}"], **attributes))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])]
        for name, size in (("x", network.inputs), (signal, network.outputs))
    ]
    model = helper.make_model(
        helper.make_graph(nodes, "network", *ends, constants),
        opset_imports=[helper.make_opsetid("", opset)],
        ir_version=9,
    )
    path.write_bytes(model.SerializeToString())
    return path
