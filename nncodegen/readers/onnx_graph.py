"""ONNX networks in: folded, then compared with the graph that they came from."""

import warnings
from pathlib import Path

import numpy as np

from nncodegen.model import InputError, Network
from nncodegen.readers.clamps import WIDE
from nncodegen.readers.onnx_comparison import difference, seeded_states
from nncodegen.readers.onnx_evaluation import Evaluation
from nncodegen.readers.onnx_file import check_neurons, load_model, state_input
from nncodegen.readers.onnx_folding import fold


def read_onnx(path: Path) -> Network:
    """The network that the graph in this file computes."""
    model = load_model(path)
    state = state_input(model.graph)
    check_neurons(model, state.batch)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an overflow that matters is refused by cause
        network = fold(model, state, WIDE)
        graph = Evaluation(model, state.name, state.element, state.shape)
        groups = seeded_states(network, state)
        if not difference(graph, state, network, groups):
            return network
        network = fold(model, state, 0.0)  # beside a tiny signal, even an ordinary limit is wide
        if cause := difference(graph, state, network, groups):
            raise InputError("graph", cause)
    return network
