"""Tries to refute what a folder claims, from its JSON and its compiled C alone. It needs a box of inputs."""

import ctypes
import json
import subprocess

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import brentq, lsq_linear

TYPES = {"float32": np.float32, "float64": np.float64, "int16": np.int16, "int32": np.int32}
_LIBRARIES = {}


def _compiled(folder, name):
    """Compiled once for each text, less the stamp of hashes in its first comment."""
    text = (folder / f"{name}.c").read_text().partition("*/")[2]
    if text not in _LIBRARIES:
        target = folder.parent / f"oracle{len(_LIBRARIES)}.so"
        subprocess.run(["cc", "-shared", "-fPIC", folder / f"{name}.c", "-o", target], check=True)
        _LIBRARIES[text] = ctypes.CDLL(str(target))
    return _LIBRARIES[text]


class Oracle:
    def __init__(self, folder):
        model = json.loads((folder / "model.json").read_text())
        self.claims = json.loads((folder / "certificate.json").read_text())
        self.problem = problem = model["problem"]
        self.A, self.B, self.Q, self.R, self.x_eq, self.u_eq = (
            np.array(problem[key]) for key in ("A", "B", "Q", "R", "x_eq", "u_eq")
        )
        F, g = np.array(problem["input_set"]["F"]), np.array(problem["input_set"]["g"])
        self.low, self.high = (
            sign * np.where(sign * F > 0, g[:, None], np.inf).min(axis=0) - self.u_eq for sign in (-1, 1)
        )
        self.layers = [(np.array(each["weight"]), np.array(each["bias"])) for each in model["network"]]
        self.library = _compiled(folder, problem["name"])
        self.P, self.horizon = np.array(self.claims["region"]["P"]), self.claims["region"]["horizon"]

    def plan(self, x, P, horizon):
        """The least cost under the input limits, the inputs that attain it, and the states on the way."""
        n, m = self.B.shape
        states = [np.eye(n, n + m * horizon)]
        for step in range(horizon):
            states.append(self.A @ states[-1] + self.B @ np.eye(m, n + m * horizon, n + m * step))
        roots = [np.linalg.cholesky(each + 1e-300 * np.eye(len(each))).T for each in (self.Q, self.R, P)]
        inputs = np.kron(np.eye(horizon), roots[1]) @ np.eye(m * horizon, n + m * horizon, n)
        rows, v = np.vstack([*(roots[0] @ each for each in states[:-1]), inputs, roots[2] @ states[-1]]), []
        if horizon:
            bounds = np.tile(self.low, horizon), np.tile(self.high, horizon)
            v = lsq_linear(rows[:, n:], -rows[:, :n] @ x, bounds, "bvls", tol=1e-14).x
        z = np.concatenate([x, v])
        return np.sum((rows @ z) ** 2) / 2, v, np.array(states) @ z

    def cost(self, x):
        return self.plan(x, self.P, self.horizon)[0]

    def law(self, x):
        def network(values):
            for weight, bias in self.layers[:-1]:
                values = np.maximum(weight @ values + bias, 0)
            return self.layers[-1][0] @ values + self.layers[-1][1]

        return np.clip(network(self.x_eq + x) - network(self.x_eq), self.low, self.high)

    def code(self, x):
        """The input's deviation, the status and the region test."""
        shipped, name = self.claims["implementation"], self.problem["name"]
        kind, units = TYPES[shipped["format"]], (self.x_eq + x) / shipped["state_scale"]
        if np.issubdtype(kind, np.integer):
            units = np.clip(np.rint(units), np.iinfo(kind).min, np.iinfo(kind).max)
        stored, u = units.astype(kind), np.zeros(len(self.u_eq), kind)
        pointers = [each.ctypes.data_as(ctypes.c_void_p) for each in (stored, u)]
        status = getattr(self.library, f"{name}_step")(*pointers)
        inside = getattr(self.library, f"{name}_in_region")(pointers[0])
        return u * np.array(shipped["input_scale"]) - self.u_eq, status, inside

    def refutations(self, unconfirmed=()):
        """The names of the claims that some seeded state shows to be false."""
        claims, region, found = self.claims, self.claims["region"], set()
        level, shipped, rng = region["level"], claims["implementation"], np.random.default_rng(0)
        F, g = (np.array(self.problem["state_set"][key]) for key in "Fg")
        noise, process = (np.array(self.problem[key]) for key in ("measurement_noise", "process_disturbance"))

        def expect(name, holds):
            found.update([] if np.all(holds) else [name])

        unit = np.linalg.inv(np.linalg.cholesky(self.P)).T
        rays = [unit @ ray / np.linalg.norm(ray) * 2**0.5 for ray in rng.normal(size=(10, len(self.A)))]
        edge = [ray * brentq(lambda t, r=ray: self.cost(t * r) - level, 0, 2 * level**0.5) for ray in rays]
        size = 1 if claims["norm"] == "1" else np.inf
        for x in [*edge, *(0.4 * each for each in edge[:4])]:
            signs, (u, status, _) = rng.choice([-1, 1], len(x)), self.code(x)
            expect("state limits", F @ (self.x_eq + x) <= g)
            expect("input limits", (self.low - 1e-15 <= u) & (u <= self.high + 1e-15) & (status == 0))
            expect("rounding", np.linalg.norm(u - self.law(x), size) <= shipped["rounding_error"] + 1e-14)
            then = self.A @ x + self.B @ self.code(x + signs * noise)[0]
            for disturbance in (process, np.array(claims["disturbance"]["tolerated_process"])):
                expect(
                    "invariance",
                    max(self.cost(then + sign * signs * disturbance) for sign in (1, -1)) <= level,
                )
            if region["function"] == "mpc_cost":
                P = self.problem["terminal_weight"] or solve_discrete_are(self.A, self.B, self.Q, self.R)
                cost, plan, states = self.plan(x, np.array(P), self.problem["horizon"])
                expect("mpc_cost", np.isclose(cost, self.cost(x), rtol=1e-7))
                expect("mpc_cost", (self.x_eq + states[:-1]) @ F.T <= g)
                if "worst_case_error" not in unconfirmed:
                    error = np.linalg.norm(self.law(x) - plan[: len(u)], size)
                    expect("worst_case_error", error <= claims["worst_case_error"]["upper"] + 1e-9)
        for x in edge:
            expect("in_region", not self.code(1.001 * x)[2])
        if origin := claims["origin"]:
            for x in (ray * origin["level"] ** 0.5 for ray in rays):
                then = self.A @ x + self.B @ self.law(x)
                expect("contraction", then @ self.P @ then <= origin["contraction"] * (x @ self.P @ x))
        for x in edge[:2]:
            for _ in range(300):
                x = self.A @ x + self.B @ self.code(x + noise)[0] + process
            expect("final box", np.abs(x) <= np.array(shipped["ultimate_box"]) + 1e-14)
        return found
