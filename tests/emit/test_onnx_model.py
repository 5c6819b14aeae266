"""The emitted graphs, run by onnxruntime."""

import numpy as np
import onnx
import onnxruntime
import pytest
from small_controllers import domain_of, random_controller, states_in

from nncodegen import emit, readers
from nncodegen.model import Controller, Layer, Network


def controller_in(dtype, inputs):
    controller = random_controller(inputs=inputs)
    layers = tuple(Layer(dtype(layer.weight), dtype(layer.bias)) for layer in controller.network.layers)
    return Controller(controller.problem, Network(layers))


@pytest.mark.parametrize("inputs", ["box", "hexagon", "pyramid"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_controller(inputs, dtype, tolerance):
    controller = controller_in(dtype, inputs)
    model = emit.emit_onnx(controller)
    onnx.checker.check_model(model, full_check=True)
    states = states_in(domain_of(controller, 2.0), 300).astype(dtype)
    (outputs,) = onnxruntime.InferenceSession(model).run(None, {"x": states})
    assert np.abs(outputs - controller(states)).max() < tolerance


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_network_reads_back_exactly(tmp_path, dtype):
    network = controller_in(dtype, "box").network
    (tmp_path / "network.onnx").write_bytes(emit.network_to_onnx(network))
    assert readers.read_network(tmp_path / "network.onnx").digest() == network.digest()
