"""Problem files in."""

import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nncodegen.model import Array, InputError, Polytope, Problem
from nncodegen.readers import schema
from nncodegen.readers.plant import read_plant
from nncodegen.readers.values import Values


def read_problem(path):
    path = Path(path)
    try:
        return problem_from_dict(tomllib.loads(path.read_text()), path.parent)
    except (OSError, tomllib.TOMLDecodeError) as error:
        raise InputError("", str(error), str(path)) from None
    except InputError as error:
        raise error.in_file(path) from None


def problem_from_dict(tables, folder=None):
    file, values = schema.parse(tables), Values(Path(folder or "."))
    plant = read_plant(file.plant, values)
    n, m = plant.B.shape
    def limits(symbol, size, extra):
        low, high = (getattr(file.constraints, f"{symbol}_{k}") for k in ("min", "max"))
        box = Polytope.box(values.vector("", -np.inf if low is None else low, size, "", -np.inf), values.vector("", np.inf if high is None else high, size, "", np.inf))
        return box if extra is None else box.intersection(Polytope(extra.F, extra.g))
    x, u = plant.equilibrium(*(None if v is None else np.array(v, float) for v in (file.setpoint.x, file.setpoint.u)))
    t = file.mpc.terminal_cost
    return Problem(file.name, *plant.discretised(), limits("x", n, file.constraints.state), limits("u", m, file.constraints.input), file.mpc.horizon,
        values.weight("mpc.Q", file.mpc.Q, n), values.weight("mpc.R", file.mpc.R, m),
        {"lqr": None, "none": np.zeros((n, n))}[t] if isinstance(t, str) else values.weight("mpc.terminal_cost", t, n), file.mpc.terminal_set, x, u, plant.dt)
