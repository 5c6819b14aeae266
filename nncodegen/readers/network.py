"""Networks in."""

import numpy as np
import onnx
from onnx import numpy_helper

from nncodegen.model import InputError, Layer, Network


def read_network(path):
    graph = onnx.load(str(path)).graph
    constants = {t.name: numpy_helper.to_array(t).astype(np.float64) for t in graph.initializer}
    layers = []
    for node in graph.node:
        given = [constants[name] for name in node.input if name in constants]
        if node.op_type in ("Gemm", "MatMul"):
            weight = given[0] if any(a.name == "transB" and a.i for a in node.attribute) else given[0].T
            layers.append(Layer(weight, given[1].ravel() if given[1:] else np.zeros(len(weight))))
        elif node.op_type == "Add":
            layers[-1] = Layer(layers[-1].weight, layers[-1].bias + given[0].ravel())
        elif node.op_type != "Relu":
            raise InputError(f"node {node.name!r}", f"{node.op_type} is not supported", str(path))
    return Network(tuple(layers))
