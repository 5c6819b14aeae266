"""Problems with a memory, laws for them, and a plant to run their C in that does not use the product's loop."""

import copy
import ctypes
import subprocess
from collections import deque
from fractions import Fraction

import numpy as np
import scipy

from nncodegen.mpc.tracking import TrackingMpc
from nncodegen.readers import problem_from_dict

CART = {
    "name": "cart",
    "guard": "never",
    "plant": {
        "A": [[1, 0.2], [0, 1]],
        "B": [0.02, 0.2],
        "C": [[1, 0]],
        "dt": 0.2,
        "output_names": ["position"],
    },
    "constraints": {"x_min": [-3, -2], "x_max": [3, 2], "u_min": [-1], "u_max": [1]},
    "mpc": {"horizon": 10, "Q": [1, 1], "R": 1},
    "start": {"x_min": [-0.5, -0.2], "x_max": [0.5, 0.2]},
    "reference": {"outputs": ["position"], "min": [-1], "max": [1]},
}
RATE = {"constraints": {"du_min": [-0.5], "du_max": [0.5]}, "mpc": {"Rdu": 1}}
DELAY = {"plant": {"delay": 2}}
SENSORS = {"sensors": {"C": [[1, 0]], "noise": [1e-3]}, "disturbance": {"input_offset": [0.05]}}


def changed(tables, *changes, without=()):
    """The tables with these keys merged in, and these tables left out."""
    tables = copy.deepcopy(tables)
    for change in changes:
        for name, table in change.items():
            tables[name] = tables.get(name, {}) | table if isinstance(table, dict) else table
    return {name: table for name, table in tables.items() if name not in without}


def linear_law(tables, lift=16.0, gain=1.0):
    """The MPC's linear law times `gain`, as a network whose one unit for each input is always on."""
    problem = problem_from_dict(tables)
    mpc, loop = TrackingMpc(problem), problem.loop
    K = gain * mpc.lqr.K @ mpc.ahead
    return [(K, lift - K @ loop.x_eq), (np.eye(len(K)), loop.u_eq - lift)]


def random_problem(seed):
    """A plant of 2 to 4 states with some of the keys that need a memory. Its equilibria keep its limits."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    m = int(rng.integers(1, 3)) if n > 2 else 1
    A = rng.normal(size=(n, n)) / np.sqrt(n)
    A = scipy.linalg.expm(
        0.3 * (A - (np.linalg.eigvals(A).real.max() + rng.choice([0.5, 0.1, 0.0, -0.05])) * np.eye(n))
    )
    units = 10.0 ** rng.uniform(-1, 1, n)
    B, C = 0.3 * rng.normal(size=(n, m)), rng.normal(size=(m, n))
    steady = np.linalg.solve(np.block([[A - np.eye(n), B], [C, np.zeros((m, m))]]), np.eye(n + m)[:, n:])
    reach = np.abs(steady).sum(axis=1)
    size = min(0.5 / reach[n:].max(), 1.0 / reach[:n].max())
    limits = np.maximum(1.5 * size * reach[:n], 0.6) * np.where(rng.random(n) < 0.6, 1.0, np.inf)
    tables = {
        "name": f"random{seed}",
        "guard": "never",
        "plant": {"A": A * units[:, None] / units, "B": B * units[:, None], "C": C / units, "dt": 0.1},
        "constraints": {
            "x_min": -limits * units,
            "x_max": limits * units * rng.choice([1.0, 1.2]),
            "u_min": -1,
            "u_max": 1,
        },
        "mpc": {"horizon": 12, "Qy": 1.0, "Q": 0.05 / units**2, "R": 0.1},
        "start": {"x_min": -0.1 * units, "x_max": 0.1 * units},
        "reference": {"outputs": list(range(m)), "min": -size, "max": size},
    }
    noisy = {"sensors": {"C": np.vstack([C, rng.normal(size=(1, n))]) / units, "noise": 1e-3}}
    extras = [
        {"constraints": {"du_min": -0.4, "du_max": 0.4}, "mpc": {"Rdu": 0.5}},
        {"mpc": {"Rdu": 0.2, "R": 0, "control_horizon": 4}},
        {"plant": {"delay": int(rng.integers(1, 4))}},
        noisy,
        {"disturbance": {"input_offset": 0.04}},
        {"disturbance": {"process": 1e-3 * units}},
    ]
    return changed(
        tables, *(each for each in extras if rng.random() < 0.3), without=["reference"] * (seed % 7 == 6)
    )


class Firmware:
    """The generated C of an output folder, called through its own interface in real units."""

    def __init__(self, folder, certificate, flags=("-O2",)):
        name, library = certificate.name, folder / "test.so"
        subprocess.run(["cc", *flags, "-shared", "-fPIC", folder / f"{name}.c", "-o", library], check=True)
        self.library, format = ctypes.CDLL(str(library)), certificate.implementation.format
        library.unlink()
        self.bits = int(format[3:]) if format.startswith("int") else 0
        self.dtype = np.dtype(format if not self.bits else np.int16 if self.bits <= 16 else np.int32)
        self.name, self.code, self.tracked = name, certificate.implementation, certificate.tracking
        self.memory = np.zeros(256, self.dtype)

    def stored(self, values, scale):
        units = np.asarray(values, float) / scale
        if self.bits:
            most = 2 ** (self.bits - 1) - 1
            units = np.where(np.isfinite(units), np.clip(np.rint(units), -most, most), -most - 1)
        return units.astype(self.dtype)

    def call(self, function, *arrays):
        return getattr(self.library, f"{self.name}_{function}")(
            *(ctypes.c_void_p(each.ctypes.data) for each in arrays)
        )

    def reset(self, measured):
        self.call("reset", self.memory, self.stored(measured, self.code.state_scale))

    def control(self, measured, reference):
        u = np.zeros(len(self.code.input_scale), self.dtype)
        given = (
            self.stored(measured, self.code.state_scale),
            self.stored(reference, self.tracked.reference_scale),
        )
        status = self.call("control", self.memory, *given, u)
        return u * np.array(self.code.input_scale), status


class Rig:
    """One run of the user's own plant around that firmware. Each step asserts every limit."""

    def __init__(self, tables, firmware, rng, state=None):
        self.problem, self.firmware, self.rng = problem_from_dict(tables), firmware, rng
        problem, self.tracking = self.problem, self.problem.tracking
        self.x = (
            np.where(rng.random(problem.states) < 0.5, *problem.start)
            if state is None
            else np.array(state, float)
        )
        self.offset = self.tracking.offset * rng.choice([-1, 1], problem.inputs)
        self.last, self.on_the_way = problem.u_eq, deque([problem.u_eq] * self.tracking.delay)
        firmware.reset(self.measured())

    def measured(self):
        return self.tracking.sensors @ self.x + self.tracking.noise * self.rng.choice(
            [-1, 1], len(self.tracking.noise)
        )

    def step(self, reference, measured=None):
        problem = self.problem
        u, status = self.firmware.control(self.measured() if measured is None else measured, reference)
        assert problem.input_set.contains(u)
        if self.tracking.rate is not None:
            change = [Fraction(a) - Fraction(b) for a, b in zip(u, self.last, strict=True)]
            assert all(
                low <= each <= high
                for low, each, high in zip(self.tracking.rate[0], change, self.tracking.rate[1], strict=True)
            )
        self.on_the_way.append(u)
        acting, self.last = self.on_the_way.popleft() + self.offset, u
        self.outputs = self.tracking.tracked @ np.append(self.x, acting)
        assert problem.plant.joint_limits.contains(np.append(self.x, acting))
        disturbance = problem.process_disturbance * self.rng.choice([-1, 1], problem.states)
        self.x = (
            problem.x_eq
            + problem.A @ (self.x - problem.x_eq)
            + problem.B @ (acting - problem.u_eq)
            + disturbance
        )
        assert problem.state_set.contains(self.x)
        return status
