"""A small plant and network, and their output folders, which are generated once for all tests."""

import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import nncodegen
from nncodegen.emit import network_to_onnx
from nncodegen.model import Layer, Network
from nncodegen.mpc.lqr import lqr_network
from nncodegen.readers import read_problem
from nncodegen.trusted.formats.model_file import read_certificate, read_program

_SCRATCH = tempfile.TemporaryDirectory(prefix="nncodegen-tests-")


SPRING = """name = "spring"

[plant]
time = "continuous"
dt = 0.1
A = [[0.0, 1.0], [-1.0, -1.0]]
B = [0.0, 1.0]
state_names = ["position", "velocity"]
state_units = ["m", "m/s"]
input_names = ["force"]
input_units = ["N"]

[constraints]
x_min = [-4.0, -5.0]
x_max = [4.0, 5.0]
u_min = [-1.0]
u_max = [1.0]

[mpc]
horizon = 5
Q = 1.0
R = 1.0
"""


@cache
def starter():
    """The paths of a mass on a spring, and of its LQR law as a network."""
    problem, network = (Path(_SCRATCH.name, f"spring.{suffix}") for suffix in ("toml", "onnx"))
    problem.write_text(SPRING)
    network.write_bytes(network_to_onnx(lqr_network(read_problem(problem).design)))
    return problem, network


@cache
def generated(format="float32"):
    output = nncodegen.generate(*starter(), output=Path(_SCRATCH.name, format), format=format)
    assert output.ok
    return output.folder


def copy_of(folder, destination):
    return shutil.copytree(folder, destination / "out")


def subject(format="float32"):
    """The sources, the Program and the certificate of the generated folder."""
    folder = generated(format)
    certificate = read_certificate(folder)
    sources = {name: (folder / name).read_text() for name in ("spring.c", "spring.h")}
    return sources, read_program(folder, certificate), certificate


def linear_network(K):
    """The law u = K x."""
    K = np.atleast_2d(np.asarray(K, float))
    identity = np.eye(len(K))
    hidden = Layer(np.vstack([K, -K]), np.zeros(2 * len(K)))
    return Network((hidden, Layer(np.hstack([identity, -identity]), np.zeros(len(K)))))


def scalar_problem(A=1.2, **tables):
    """An unstable plant with one state."""
    return {
        "name": "scalar",
        "plant": {"A": [[A]], "B": [[1.0]]},
        "constraints": {"x_min": [-2], "x_max": [2], "u_min": [-1], "u_max": [1]},
        "mpc": {"horizon": 3, "Q": 1, "R": 1},
    } | tables


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
