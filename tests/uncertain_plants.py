"""Problems with vertices or equations, laws for them, and true plants that share no code with the product."""

import ctypes
import math
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.integrate import solve_ivp
from tracking_plants import CART as TRACKING_CART
from tracking_plants import SENSORS, changed, linear_law

import nncodegen
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.readers import problem_from_dict

_SCRATCH = tempfile.TemporaryDirectory(prefix="nncodegen-tests-")
EXAMPLES = Path(__file__).parent.parent / "examples"


def box(*widths):
    return {"start": {"x_min": [-each for each in widths], "x_max": list(widths)}}


def with_gains(tables, share):
    B = np.array(tables["plant"]["B"])
    return changed(tables, {"plant": {"vertices": [{"B": B * (1 - share)}, {"B": B * (1 + share)}]}})


PENDULUM = {
    "name": "pendulum",
    "guard": "never",
    "plant": {
        "time": "continuous",
        "dt": 0.05,
        "state_names": ["angle", "rate"],
        "input_names": ["torque"],
        "parameters": {"g": 19.62, "mass": [0.09, 0.11]},
        "equations": ["rate", "g * sin(angle) + (torque - 0.01 * rate) / mass"],
        "prove": "equations",
    },
    "constraints": {"x_min": [-1, -2], "x_max": [1, 2], "u_min": -2, "u_max": 2},
    "mpc": {"horizon": 8, "Q": [10, 0.5], "R": 0.5},
} | box(0.7, 0.3)
CART = {
    "name": "cart",
    "guard": "never",
    "plant": {"A": [[1, 0.1], [0, 0.99]], "B": [0.005, 0.1], "dt": 0.1},
    "constraints": {"x_min": [-5, -1.7], "x_max": [5, 1.7], "u_min": -1, "u_max": 1},
    "mpc": {"horizon": 10, "Q": [1, 1], "R": 0.1},
} | box(1.8, 0.4)
SPRING = changed(
    CART,
    {
        "plant": {
            "A": [[1, 0.1], [-0.1, 0.95]],
            "vertices": [{"A": [[1, 0.1], [-k, 0.95]]} for k in (0.09, 0.11)],
        }
    },
    {"setpoint": {"x": [0, 0]}},
)
FRICTION = changed(
    CART,
    {
        "plant": {
            "A": [[1, 0.1], [0, 0.495]],
            "B": [0, 0.0787],
            "vertices": [{"A": [[1, 0.1], [0, a]]} for a in (0, 0.99)],
        }
    },
    {"mpc": {"Q": [1, 0], "R": 2e-5}, "constraints": {"u_min": -2, "u_max": 2}},
    box(0.001, 0.005),
)
"""The antenna of Kothare, Balakrishnan and Morari (Automatica, 1996). Enclosures grow under it, and an ellipsoid
does not.
"""
CASES = {
    "pendulum": PENDULUM,
    "leaning": changed(
        PENDULUM,
        {"setpoint": {"x": [0.3, 0]}, "disturbance": {"process": 1e-3, "measurement": 1e-3}},
        box(0.4, 0.2),
    ),
    "map": changed(
        PENDULUM,
        {
            "plant": {
                "time": "discrete",
                "equations": [
                    "angle + rate / 20",
                    "rate + sin(angle) + torque / mass / 20 - rate * abs(rate) / 99",
                ],
            }
        },
        box(0.5, 0.2),
    ),
    "loaded": with_gains(CART, 0.3),
    "spring": changed(SPRING, {"plant": {"B": [0, 0.1]}, "setpoint": {"x": [0.4, 0]}}, box(0.8, 0.2)),
    "friction": FRICTION,
    "reference": with_gains(TRACKING_CART, 0.1),
    "observer": with_gains(changed(TRACKING_CART, SENSORS), 0.03),
    "exact": CART,
    "region": changed(CART, without=["start"]),
}


def law(tables, K=None):
    """A linear law, by default the LQR's, as a network whose one unit is always on."""
    problem = problem_from_dict(tables)
    if problem.tracking:
        return linear_law(tables)
    K = solve_lqr(problem.design).K if K is None else np.array(K, float)
    lift = 2 * np.abs(K).sum(axis=1) * 5
    return [(K, lift - K @ problem.x_eq), (np.eye(len(K)), problem.u_eq - lift)]


def generated(case, format="float32", gain_margin=False):
    return _generated(case, format, gain_margin)


@cache
def _generated(case, format, gain_margin):
    folder = Path(_SCRATCH.name, f"{case} {format} {gain_margin}")
    with mock.patch("nncodegen.report.page._draw"):  # drawing takes a third of the time
        output = nncodegen.generate(
            CASES[case], law(CASES[case]), output=folder, format=format, gain_margin=gain_margin
        )
    assert output.ok, output.certificate.summary
    return output


FUNCTIONS = {name: getattr(math, name) for name in dir(math) if name[0] != "_"} | {
    "sign": np.sign,
    "if_else": lambda test, a, b: a if test else b,
}


def exact_step(plant, x, u, parameters):
    """Of a table with equations, by Python's own arithmetic and SciPy's integrator."""
    codes = [compile(text.replace("^", "**"), "", "eval") for text in plant["equations"]]

    def field(_, state):
        names = dict(zip(plant["state_names"] + plant["input_names"], [*state, *u], strict=True)) | parameters
        return [eval(code, dict(FUNCTIONS), names) for code in codes]

    if plant["time"] == "discrete":
        return np.array(field(0, x))
    return solve_ivp(field, (0, plant["dt"]), x, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]


def compiled(output):
    """The C of a controller with no memory, from a real state to the real inputs and the status."""
    code, name = output.certificate.implementation, output.certificate.name
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["cc", "-O1", "-shared", "-fPIC", output.folder / f"{name}.c", "-o", f"{folder}/c.so"], check=True
        )
        step = getattr(ctypes.CDLL(f"{folder}/c.so"), f"{name}_step")
    dtype = np.dtype(code.format)

    def call(x):
        units = np.asarray(x) / code.state_scale
        stored, u = (
            (np.rint(units) if dtype.kind == "i" else units).astype(dtype),
            np.zeros(len(code.input_scale), dtype),
        )
        status = step(ctypes.c_void_p(stored.ctypes.data), ctypes.c_void_p(u.ctypes.data))
        return u * np.array(code.input_scale), status

    return call


def attacked(tables, output, rng, steps, gain=0.0):
    """The states of one run of the C from a corner of the starts. It asserts every limit and the status."""
    problem, plant, control = problem_from_dict(tables), tables["plant"], compiled(output)
    states, chance = [np.where(rng.random(problem.states) < 0.5, *problem.start)], rng.choice([0.0, 0.1, 0.5])
    parameters = {
        name: rng.choice(np.atleast_1d(value)) for name, value in plant.get("parameters", {}).items()
    }
    for step in range(steps):
        if not step or rng.random() < chance:
            vertex, signs = rng.choice(plant.get("vertices", [{}])), rng.choice([-1, 1], 3)
        u, status = control(states[-1] + signs[0] * problem.measurement_noise)
        assert status == 0 and problem.input_set.contains(u)
        u = u * (1 + signs[1] * gain)
        if "equations" in plant:
            x = exact_step(plant, states[-1], u, parameters)
        else:
            x = np.array(vertex.get("A", plant["A"])) @ states[-1] + np.array(vertex.get("B", plant["B"])) * u
        states.append(x + signs[2] * problem.process_disturbance)
        assert problem.state_set.contains(states[-1])
    return np.array(states) - problem.x_eq
