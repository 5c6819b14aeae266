"""Problem files in, as they are written. `completion` chooses what they leave open."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from nncodegen.combinations import conflict, features_of
from nncodegen.model import Array, InputError, Polytope, Problem
from nncodegen.readers import schema
from nncodegen.readers.cost_weights import check_weight
from nncodegen.readers.drift import without_drifting_states
from nncodegen.readers.equilibrium import equilibrium
from nncodegen.readers.files import read_text
from nncodegen.readers.limits import NO_LIMIT, Limits, read_limits
from nncodegen.readers.memory import MemoryKeys
from nncodegen.readers.outputs import Outputs, read_outputs
from nncodegen.readers.plant import LOOKS_CONTINUOUS, read_plant
from nncodegen.readers.reading import Reading, solved_spread, written_digest
from nncodegen.readers.sizes import LONGEST_NAME, MOST_WRITTEN, check_size
from nncodegen.readers.values import Values, half_widths, labels
from nncodegen.readers.vertices import read_vertices

# <name>.h would hide one of these from every file that has the output folder on its include path.
_HEADERS = """arduino assert board complex ctype errno features fenv float inttypes limits locale math signal stdarg
stdbool stddef stdint stdio stdlib string strings time unistd wchar"""
_ABOUT_DYNAMICS = ("plant", "setpoint", "reference", "sensors", "mpc")
"""The tables whose refusal may come of taking the plant in the wrong time."""


@dataclass(frozen=True, eq=False)
class Draft:
    """What a file says. The problem of `reading` lacks its `memory`, and any limits and starts to be supplied."""

    reading: Reading
    memory: MemoryKeys


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise InputError(key, "this key is given twice")
    return dict(pairs)


def draft_of_file(path: Path) -> Draft:
    """Of a TOML or JSON file. Files that it names are found beside it."""
    try:
        text = read_text(path)
        check_size("", sum(map(text.count, ",[{=")), MOST_WRITTEN, "values and tables")
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        try:
            tables = json.loads(text, object_pairs_hook=_no_repeats) if is_json else tomllib.loads(text)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError("", f"it is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
        return draft_of_tables(tables, path.parent)
    except InputError as error:
        raise error.in_file(path) from None


def _name(name: str) -> str:
    if not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{0,{LONGEST_NAME - 1}}}", name):
        rule = f"a letter, then letters, digits or underscores, {LONGEST_NAME} at most"
        raise InputError("name", f"{name!r:.60} is no C identifier: it needs {rule}")
    if name.lower() in _HEADERS.split() or name.lower().startswith("nncodegen"):
        raise InputError("name", f"{name}.h would hide a header that firmware needs; choose another name")
    return name


def _labels(plant: schema.Plant, key: str, count: int) -> tuple[str, ...]:
    return labels(f"plant.{key}", getattr(plant, key), count)


def _control_horizon(table: schema.Mpc) -> int | None:
    if (moves := table.control_horizon) is not None and moves > table.horizon:
        raise InputError(
            "mpc.control_horizon", f"it is {moves}, but the horizon has only {table.horizon} steps"
        )
    return None if moves == table.horizon else moves


def _terminal_weight(given: object, size: int, values: Values) -> Array | None:
    if isinstance(given, str) and "." not in given:
        if given not in ("lqr", "none"):
            raise InputError(
                "mpc.terminal_cost", f"it must be 'lqr', 'none' or a matrix (found {given!r:.60})"
            )
        return None if given == "lqr" else np.zeros((size, size))
    return check_weight("mpc.terminal_cost", values.weight("mpc.terminal_cost", given, size), definite=False)


def _start(table: schema.Start | None, size: int, values: Values) -> Array | None:
    if table is None:
        return None
    box = np.array(
        [values.vector(f"start.{key}", getattr(table, key), size, "state") for key in ("x_min", "x_max")]
    )
    for i in np.flatnonzero(box[0] > box[1]):
        cause = f"{values.names('state', size)[i]} must lie from {box[0, i]} to {box[1, i]}"
        raise InputError("start.x_min and x_max", f"the box is empty: {cause}")
    if np.abs(box).max() >= NO_LIMIT:
        raise InputError("start.x_min and x_max", "every state needs a finite range of starts")
    return box


def _weights(
    table: schema.Mpc, outputs: Outputs | None, Rdu: Array, n: int, values: Values
) -> dict[str, Any]:
    """With a weight on the outputs, Q and R are zero unless given. With one on the input's change, R is."""
    m = len(Rdu)
    both, default = np.zeros((n + m, n + m)), None
    if outputs is not None and table.Qy is not None:
        both, default = outputs.weight(table.Qy, values), 0.0
    Q = values.weight("mpc.Q", default if table.Q is None else table.Q, n)
    default = 0.0 if Rdu.any() else default
    R = values.weight("mpc.R", default if table.R is None else table.R, m)
    check_weight("mpc.Q", Q, definite=False)
    check_weight("mpc.R", R, definite=default is None)
    R, N = R + both[n:, n:], both[:n, n:]
    check_weight("mpc.R and Rdu" if Rdu.any() else "mpc.R", R + Rdu, definite=True)
    return {"Q": Q + both[:n, :n], "R": R, "cross_weight": N if N.any() else None}


def _output_fields(
    plant: schema.Plant, outputs: Outputs | None, joint: Polytope | None, limited: list[int]
) -> dict[str, Any]:
    """The report shows the outputs of the states alone."""
    if outputs is None:
        return {}
    shown = outputs.of_states_alone
    names = _labels(plant, "output_names", len(shown)) or [f"y{i}" for i in range(len(shown))]
    return {
        "C": outputs.C[shown] if shown.any() else None,
        "output_names": tuple(compress(names, shown)),
        "output_units": tuple(compress(_labels(plant, "output_units", len(shown)), shown)),
        "joint_set": joint,
        "joint_names": tuple(names[i] for i in limited),
    }


@contextmanager
def doubting_time(notes: Sequence[str]) -> Iterator[None]:
    """A refusal that may come of taking the plant in the wrong time then says so."""
    try:
        yield
    except InputError as error:
        if LOOKS_CONTINUOUS not in notes or error.field.partition(".")[0] not in _ABOUT_DYNAMICS:
            raise
        raise InputError(error.field, f"{error.cause}. {LOOKS_CONTINUOUS}", error.source) from None


def draft_of_tables(tables: Mapping[str, Any], folder: Path) -> Draft:
    """They may hold NumPy arrays. Files that they name are found in `folder`."""
    file = schema.parse(tables)
    names = {kind: getattr(file.plant, f"{kind}_names") for kind in ("state", "input", "output")}
    values = Values(folder, file.stated_inputs, given_names=names)
    with doubting_time(values.notes):
        return _draft(file, values)


def _require_combined(features: Iterable[str]) -> None:
    if error := conflict(set(features)):
        raise error


def _draft(file: schema.ProblemFile, values: Values) -> Draft:
    if file.setpoint.y is not None and (file.setpoint.x is not None or file.setpoint.u is not None):
        raise InputError("setpoint.y", "give the set point as outputs, or as x and u, and not as both")
    plant, point, given = read_plant(file.plant, file.setpoint, values)
    n, m = plant.B.shape
    states, inputs = (read_limits(file.constraints, *each, values) for each in (("state", n), ("input", m)))
    joint, limited, names = None, list[int](), values.names("state", n) + values.names("input", m)
    if outputs := read_outputs(file, n, m, values):
        alone, together, limited = outputs.limits(file.constraints, values)
        joint = Limits(together, "output", "constraints.y_min and y_max", names) if limited else None
        if len(alone.g):
            both = states.polytope.intersection(alone)
            shown = states.names + values.names("output", len(outputs.C))
            states = replace(states, polytope=both, field="constraints", names=shown, outputs=outputs.C)
        if file.setpoint.y is not None:
            point = outputs.set_point(plant, file.setpoint.y, values)
    memory = MemoryKeys.read(file, outputs, n, m, values)
    rest = equilibrium(plant, point, given, states.polytope, inputs.polytope, names)
    A, B = rest.plant.discretised()
    if plant.nonlinear and file.plant.vertices is not None:
        _require_combined(["vertices", "linearised"])
    vertices = read_vertices(file.plant, plant, values)
    problem = Problem(
        name=_name(file.name),
        A=A,
        B=B,
        state_set=states.around(rest.x),
        input_set=inputs.around(rest.u),
        horizon=file.mpc.horizon,
        control_horizon=_control_horizon(file.mpc),
        **_weights(file.mpc, outputs, memory.change_weight, n, values),
        terminal_weight=_terminal_weight(file.mpc.terminal_cost, n, values),
        terminal_set=file.mpc.terminal_set,
        x_eq=rest.x,
        u_eq=rest.u,
        dt=plant.dt,
        process_disturbance=half_widths("disturbance.process", file.disturbance.process, n, "state", values),
        measurement_noise=half_widths(
            "disturbance.measurement", file.disturbance.measurement, n, "state", values
        ),
        state_names=_labels(file.plant, "state_names", n),
        state_units=_labels(file.plant, "state_units", n),
        input_names=_labels(file.plant, "input_names", m),
        input_units=_labels(file.plant, "input_units", m),
        nonlinear=plant.nonlinear,
        vertices=vertices.matrices,
        vertex_radius=vertices.radius,
        set_point_residual=rest.residual,
        start=_start(file.start, n, values),
        notes=(*values.notes, *rest.notes),
        **_output_fields(
            file.plant, outputs, joint.around(np.append(rest.x, rest.u)) if joint else None, limited
        ),
    )
    problem = without_drifting_states(problem, rest.plant.A, memory.state_rows(n))
    _require_combined([*features_of(problem), *memory.features])
    if memory.sensors and problem.measurement_noise.any():
        raise InputError("disturbance.measurement", "with [sensors], give the noise as sensors.noise")
    resting = np.append(rest.x, rest.u)
    reading = Reading(
        problem,
        written_digest(file, values.read, problem),
        np.maximum(rest.plant.spread(), vertices.spread),
        np.where(given & (resting == point), 0.0, solved_spread(resting)),
        inputs.polytope,
        memory.rate,
        continuous=np.hstack([plant.A, plant.B]) if plant.continuous and not plant.nonlinear else None,
        guard=file.guard,
    )
    return Draft(reading, memory)
