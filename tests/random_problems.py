"""Seeded problems of every kind, as strangers might write them: in odd units, off the origin, and not all solvable."""

import numpy as np
import tracking_plants
from tracking_plants import changed

TERMS = [
    "sin({0})",
    "{0}^3",
    "{0} * {1}",
    "(exp({0}) - 1)",
    "(sqrt(1 + {0}) - 1)",
    "log(1 + {0})",
    "{0} / (1 + {1})",
    "{0} * abs({0})",
    "tanh(3 * {0})",
    "tan({0})",
    "max({0}, 0)",
    "sign({0}) / 10",
]
"""Each is zero at the origin. Several have no value, or no slope, somewhere within the limits."""


def _linear(rng):
    n, m = int(rng.integers(1, 5)), int(rng.integers(1, 3))
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.7)
    A -= (np.linalg.eigvals(A).real.max() + rng.choice([0.5, 0.0, -0.3])) * np.eye(n)
    units, force = 10.0 ** rng.uniform(-2, 2, n), 10.0 ** rng.uniform(-2, 2, m)
    A, B = A * units[:, None] / units, rng.normal(size=(n, m)) * units[:, None] / force
    x, u = (scale * rng.choice([0, 0, 0.3, 300]) * rng.normal(size=len(scale)) for scale in (units, force))
    limits = units * np.where(rng.random(n) < 0.75, rng.uniform(0.5, 3, n), np.inf)
    reach = units * rng.choice([0, 0.05, 0.2, 0.5], n)
    return {
        "name": "random",
        "plant": {
            "time": "continuous",
            "dt": rng.choice([0.02, 0.1, 0.4]),
            "A": A,
            "B": B,
            "c": -A @ x - B @ u,
        },
        "setpoint": {"x": x, "u": u},
        "constraints": {
            "x_min": x - limits,
            "x_max": x + limits,
            "u_min": u - force,
            "u_max": u + force * rng.uniform(0.3, 2),
        },
        "mpc": {
            "horizon": int(rng.integers(1, 15)),
            "Q": rng.choice([0, 1, 1, 10], n) / units**2,
            "R": 0.3 / force**2,
        },
        "start": {"x_min": x - reach, "x_max": x + reach * rng.choice([1, 0, -0.5])},
        "disturbance": {key: units * rng.choice([0, 0, 1e-4, 1e-2]) for key in ("process", "measurement")},
    }


def _outputs(rng):
    tables = _linear(rng)
    (n, m), point, limits = tables["plant"]["B"].shape, tables["setpoint"], tables["constraints"]
    C = rng.normal(size=(2, n)) * np.sqrt(tables["mpc"]["Q"])
    D = rng.normal(size=(2, m)) / (limits["u_max"] - point["u"]) * [[0], [rng.random() < 0.6]]
    y = C @ point["x"] + D @ point["u"]
    more = {"plant": {"C": C, "D": D}, "constraints": {"y_min": y - 1, "y_max": y + 2}, "mpc": {"Qy": 1.0}}
    return changed(tables, more, without=["start"] * (rng.random() < 0.5))


def _polytope(rng):
    tables = _linear(rng)
    u, limits = tables["setpoint"]["u"], tables["constraints"]
    F = rng.normal(size=(3, len(u))) / (limits["u_max"] - u)
    design = {"terminal_set": rng.choice(["lqr", "none"]), "terminal_cost": rng.choice(["lqr", "none"])}
    return changed(
        tables, {"constraints": {"input": {"F": F, "g": F @ u + 0.8}}, "mpc": design}, without=["start"]
    )


def _vertices(rng):
    tables = tracking_plants.random_problem(int(rng.integers(1000)))
    A, B = (tables["plant"][key] for key in "AB")
    share = rng.choice([0.01, 0.05, 0.4])
    vertices = [
        {"A": A * (1 + share / 10 * rng.normal(size=A.shape)), "B": B * (1 + sign * share)}
        for sign in (-1, 1)
    ]
    if rng.random() < 0.6:
        kept = {
            "plant": {"A": A, "B": B},
            "constraints": {"u_min": -1, "u_max": 1},
            "mpc": {"horizon": 8, "Q": tables["mpc"]["Q"], "R": 0.1},
        }
        tables = kept | {key: tables[key] for key in ("name", "start")}
    return changed(tables, {"plant": {"vertices": vertices}})


def _equations(rng, prove="equations"):
    n, is_continuous = int(rng.integers(1, 4)), rng.random() < 0.7
    names, origin = list("abc"[:n]), rng.choice([0, 0, 2, 300], n)
    moved = [f"({name} - {at})" for name, at in zip(names, origin, strict=True)]

    def change(i):
        terms = [f"{rng.normal():.3f} * {each}" for each in moved]
        terms += [f"{rng.normal():.3f} * " + rng.choice(TERMS).format(*rng.choice(moved, 2))]
        return " + ".join([*terms, *["k * u"] * (i == n - 1)])

    reach, limits = rng.choice([0, 0.05, 0.3, 0.9], n), np.where(rng.random(n) < 0.6, 1.5, np.inf)
    plant = {
        "time": "continuous" if is_continuous else "discrete",
        "dt": 0.1,
        "state_names": names,
        "input_names": ["u"],
        "parameters": {"k": [[1.0], [0.9, 1.1]][rng.integers(2)]},
        "equations": [change(i) if is_continuous else f"{names[i]} + 0.1 * ({change(i)})" for i in range(n)],
        "prove": prove,
    }
    return {
        "name": "random",
        "plant": plant,
        "setpoint": {"x": origin},
        "constraints": {"x_min": origin - limits, "x_max": origin + limits, "u_min": -2, "u_max": 2},
        "mpc": {"horizon": 8, "Q": 1, "R": 0.3},
        "start": {"x_min": origin - reach, "x_max": origin + reach * rng.choice([1, -1, 0])},
    }


KINDS = {
    "region": lambda rng: changed(_linear(rng), without=["start"]),
    "starts": _linear,
    "outputs": _outputs,
    "polytope": _polytope,
    "memory": lambda rng: tracking_plants.random_problem(int(rng.integers(1000))),
    "delay": lambda rng: changed(
        _linear(rng), {"plant": {"delay": 1}}, without=["start"] * (rng.random() < 0.3)
    ),
    "vertices": _vertices,
    "equations": _equations,
    "linearised": lambda rng: _equations(rng, "linearisation"),
}


def random_problem(kind, seed):
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
