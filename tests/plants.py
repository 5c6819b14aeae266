"""Small problems and networks for the verifier's tests."""

import tomllib
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_are

from nncodegen.model import Layer, Network
from nncodegen.readers import problem_from_dict

PAPER = Path(__file__).parent / "cases" / "paper_gains"
HEXAGON = {"F": [[np.cos(a), np.sin(a)] for a in np.arange(6) * np.pi / 3 + 0.2], "g": [1.0] * 6}


def problem_of(A, B, x_max, u_max, horizon=3, Q=1.0, R=1.0, constraints=None, mpc=None, **tables):
    limits = {"x_min": [-x for x in x_max], "x_max": list(x_max)}
    if u_max is not None:
        limits |= {"u_min": [-u for u in u_max], "u_max": list(u_max)}
    design = {"horizon": horizon, "Q": Q, "R": R} | (mpc or {})
    plant = {"A": np.asarray(A, float).tolist(), "B": np.asarray(B, float).tolist()}
    return problem_from_dict(
        {
            "name": "plant",
            "guard": "never",
            "plant": plant,
            "constraints": limits | (constraints or {}),
            "mpc": design,
        }
        | tables
    )


def damped(**options):
    return problem_of([[0.95, 0.2], [-0.2, 0.9]], [[0.02], [0.2]], [4.0, 4.0], [1.0], **options)


def double_integrator(x_max=(5.0, 5.0), horizon=6, **options):
    return problem_of([[1, 1], [0, 1]], [[0.5], [1]], x_max, [1.0], horizon, **options)


def hexagonal(**options):
    A, B = [[0.95, 0.2], [-0.2, 0.9]], [[0.3, 0.05], [0.0, 0.25]]
    return problem_of(A, B, [4.0, 4.0], None, 2, constraints={"input": HEXAGON}, **options)


def paper_example(number, **mpc):
    tables = tomllib.loads((PAPER / f"example_{number}.toml").read_text())
    return problem_from_dict(tables | {"mpc": tables["mpc"] | mpc})


def random_problem(rng, inputs=1, **options):
    A = rng.normal(size=(2, 2))
    A *= rng.uniform(0.7, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    limits = {"u_min": list(-rng.uniform(0.4, 1, inputs)), "x_min": list(-rng.uniform(1.5, 3, 2))}
    B = rng.normal(size=(2, inputs))
    return problem_of(A, B, rng.uniform(1.5, 3, 2), [1.0] * inputs, constraints=limits, **options)


def riccati(problem):
    A, B, R = problem.A, problem.B, problem.R
    P = solve_discrete_are(A, B, problem.Q, R)
    return P, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def random_network(rng, widths):
    shapes = zip(widths[1:], widths, strict=False)
    return Network(
        tuple(Layer(rng.normal(size=s) / np.sqrt(s[1]), 0.5 * rng.normal(size=s[0])) for s in shapes)
    )


def linear_network(K, center=0.0):
    """K (x − center), through two opposite ReLUs for each input."""
    rows, identity = np.vstack([K, -K]), np.eye(len(K))
    first = Layer(rows, -rows @ (center + np.zeros(K.shape[1])))
    return Network((first, Layer(np.hstack([identity, -identity]), np.zeros(len(K)))))


def with_spike(K, peak, height, width):
    """Kx plus a pyramid of this height that vanishes beyond a 1-norm distance of `width` from `peak`."""
    n = len(peak)
    axes = np.vstack([np.eye(n), -np.eye(n)])
    first = Layer(np.vstack([K, axes]), np.concatenate([[100.0], -axes @ peak]))
    second = Layer([[1.0] + [0.0] * 2 * n, [0.0] + [-1 / width] * 2 * n], [0.0, 1.0])
    return Network((first, second, Layer([[1.0, height]], [-100.0])))


def bent(problem, units=6):
    """The LQR law plus random units, so that the proofs need real trees. The first of those never fires."""
    linear = linear_network(riccati(problem)[1], problem.x_eq).layers
    extra = random_network(np.random.default_rng(1), [2, units, problem.inputs]).layers
    hidden = Layer(np.vstack([extra[0].weight, linear[0].weight]), [-99, *extra[0].bias[1:], *linear[0].bias])
    return Network((hidden, Layer(np.hstack([0.02 * extra[1].weight, linear[1].weight]), linear[1].bias)))
