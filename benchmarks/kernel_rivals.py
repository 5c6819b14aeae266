"""The same network as C from other generators. Each source defines `void entry(const float x[], float u[])`."""

import subprocess
import sys
from pathlib import Path

import casadi
import emlearn
import numpy as np
import onnx
from emlearn.net import c_generate_net_loadable

from nncodegen.emit import network_to_onnx
from nncodegen.model import Network

ENTRY = "\nvoid entry(const float x[], float u[]) {{ {} }}\n"


def emx_onnx_cgen(network: Network, folder: Path) -> str:
    model = onnx.load_from_string(network_to_onnx(network))
    for port in (model.graph.input[0], model.graph.output[0]):
        port.type.tensor_type.shape.dim[0].dim_value = 1
    onnx.save(model, folder / "emx.onnx")
    command = [
        Path(sys.executable).with_name("emx-onnx-cgen"),
        "compile",
        folder / "emx.onnx",
        folder / "emx.c",
    ]
    subprocess.run(
        [*command, "--model-name", "emx", "--large-weight-threshold", "0"], check=True, capture_output=True
    )
    return (folder / "emx.c").read_text() + ENTRY.format("emx((const void *)x, (void *)u);")


def emlearn_net(network: Network, folder: Path) -> str:
    activations = ["relu"] * len(network.hidden) + ["identity"]
    weights, biases = [layer.weight.T for layer in network.layers], [layer.bias for layer in network.layers]
    source = c_generate_net_loadable(activations, weights, biases, "net")
    return source + ENTRY.format(f"net_regress(x, {network.inputs}, u, {network.outputs});")


def _casadi(network: Network, symbol: type) -> str:
    value = x = symbol.sym("x", network.inputs)
    for index, layer in enumerate(network.layers):
        if index:  # a product with a comparison, since fmax would be a library call in double precision
            value = value * (value > 0)
        value = casadi.DM(np.array(layer.weight)) @ value + np.array(layer.bias)
    function = casadi.Function("net", [x], [value])
    generator = casadi.CodeGenerator("net", {"casadi_real": "float", "casadi_int": "int"})
    generator.add(function)
    work = (
        f"const float *arg[{function.sz_arg()}]; float *res[{function.sz_res()}], w[{function.sz_w() + 1}];"
    )
    return generator.dump() + ENTRY.format(f"{work} arg[0] = x; res[0] = u; net(arg, res, 0, w, 0);")


SINGLE = ["-fsingle-precision-constant"]
"""CasADi writes double literals, which would pull in double arithmetic."""

RIVALS = {
    "emx-onnx-cgen": (emx_onnx_cgen, []),
    "emlearn": (emlearn_net, [f"-I{emlearn.includedir}"]),
    "CasADi SX": (lambda network, _: _casadi(network, casadi.SX), SINGLE),
    "CasADi MX": (lambda network, _: _casadi(network, casadi.MX), SINGLE),
}
