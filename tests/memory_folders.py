"""Output folders of the tracking cart under its linear law, which are generated once for all tests."""

import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

from tracking_plants import CART, DELAY, RATE, SENSORS, changed, linear_law

import nncodegen
from nncodegen.trusted.formats.model_file import read_certificate, read_program

_SCRATCH = tempfile.TemporaryDirectory(prefix="nncodegen-tests-")

FEEDTHROUGH = {
    "plant": {
        "A": [[0.8]],
        "B": [[0.2, 0.1]],
        "c": [0.3],
        "C": [[1], [0.5]],
        "D": [[0.1, 0], [1, -1]],
        "output_names": [],
    },
    "constraints": {
        "x_min": 0,
        "x_max": 5,
        "u_min": [-1, -2],
        "u_max": [3, 2],
        "y_max": [9, 3.5],
        "du_max": [0.7, 9],
    },
    "mpc": {"Q": 1, "Rdu": 0.5},
    "setpoint": {"u": [0.3, 0.1]},
    "start": {"x_min": 1.5, "x_max": 2.2},
    "reference": {"outputs": [0], "min": 2.1, "max": 2.9},
    "disturbance": {"process": 1e-3, "measurement": 1e-3},
}
DRIFTING = {
    "plant": {"A": [[1, 0.2], [0, 0.9]], "C": [[0, 1]]},
    "constraints": {"x_min": [-1e20, -2], "x_max": [1e20, 2]},
    "mpc": {"Q": [0, 1]},
}
CASES = {
    "reference": CART,
    "rate": changed(CART, RATE),
    "delay": changed(CART, DELAY),
    "sensors": changed(CART, SENSORS),
    "all": changed(
        CART, RATE, {"plant": {"delay": 1}}, SENSORS, {"start": {"x_min": [-0.3, -0.1], "x_max": [0.3, 0.1]}}
    ),
    "no reference": changed(CART, RATE, DELAY, without=["reference"]),
    "offset": changed(CART, {"disturbance": {"input_offset": 0.1}}, without=["reference"]),
    "own observer": changed(CART, {"sensors": {"C": [[1, 0]], "L": [1.0, 1.2], "noise": 1e-3}}),
    "feedthrough": changed(CART, FEEDTHROUGH),
    "drift": changed(CART, DRIFTING),
}


@cache
def generated(case, format="float32"):
    folder = Path(_SCRATCH.name, f"{case} {format}")
    with mock.patch("nncodegen.report.page._draw"):  # drawing takes a third of the time
        output = nncodegen.generate(CASES[case], linear_law(CASES[case]), output=folder, format=format)
    assert output.ok, output.certificate.summary
    return folder


def subject(case, format="float32"):
    """The Program and the certificate."""
    certificate = read_certificate(generated(case, format))
    return read_program(generated(case, format), certificate), certificate
