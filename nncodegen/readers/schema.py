"""The tables and keys of a problem file. Numeric arrays are checked later, when their sizes are known."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nncodegen.model import InputError
from nncodegen.model.tracking import MOST_DELAY
from nncodegen.readers.sizes import LONGEST_HORIZON


def _not_boolean(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        raise ValueError("expected a number, not true or false")
    return value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _keyword(value: object) -> object:
    """A keyword in any case. A file's name, which has a dot, keeps its own."""
    return value.strip().lower() if isinstance(value, str) and "." not in value else value


def _either_spelling(value: object) -> object:
    return "linearisation" if _keyword(value) == "linearization" else _keyword(value)


AnyCase = BeforeValidator(_keyword)
Labels = Annotated[tuple[str, ...], BeforeValidator(_as_list)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Vertex(Table):
    A: Any = None
    B: Any = None


class Plant(Table):
    A: Any = None
    B: Any = None
    c: Any = None
    C: Any = None
    D: Any = None
    system: Any = None
    model: Any = None
    equations: Labels = ()
    parameters: dict[str, Any] = Field(default_factory=dict)
    prove: Annotated[Literal["linearisation", "equations"], BeforeValidator(_either_spelling)] = (
        "linearisation"
    )
    vertices: tuple[Vertex, ...] | None = None
    time: Annotated[Literal["discrete", "continuous"] | None, AnyCase] = None
    dt: Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_boolean)] | None = None
    state_names: Labels = ()
    state_units: Labels = ()
    input_names: Labels = ()
    input_units: Labels = ()
    output_names: Labels = ()
    output_units: Labels = ()
    delay: Annotated[int, Field(ge=0, le=MOST_DELAY), BeforeValidator(_not_boolean)] = 0


class HalfSpaces(Table):
    F: Any
    g: Any


class Constraints(Table):
    x_min: Any = None
    x_max: Any = None
    u_min: Any = None
    u_max: Any = None
    y_min: Any = None
    y_max: Any = None
    du_min: Any = None
    du_max: Any = None
    state: HalfSpaces | None = None
    input: HalfSpaces | None = None


class Mpc(Table):
    horizon: Annotated[int, Field(ge=1, le=LONGEST_HORIZON), BeforeValidator(_not_boolean)]
    Q: Any = None
    Qy: Any = None
    R: Any = None
    Rdu: Any = None
    control_horizon: Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)] | None = None
    terminal_cost: Annotated[Any, AnyCase] = "lqr"
    terminal_set: Annotated[Literal["none", "lqr"], AnyCase] = "none"


class Setpoint(Table):
    x: Any = None
    u: Any = None
    y: Any = None


class Disturbance(Table):
    process: Any = None
    measurement: Any = None
    input_offset: Any = None


class Start(Table):
    x_min: Any
    x_max: Any


class Reference(Table):
    outputs: Any
    min: Any
    max: Any


class Sensors(Table):
    C: Any
    noise: Any = None
    L: Any = None
    names: Labels = ()
    units: Labels = ()


class ProblemFile(Table):
    name: str
    guard: Literal["auto", "always", "never"] | None = None
    plant: Plant
    constraints: Constraints = Constraints()
    mpc: Mpc
    setpoint: Setpoint = Setpoint()
    disturbance: Disturbance = Disturbance()
    start: Start | None = None
    reference: Reference | None = None
    sensors: Sensors | None = None

    @property
    def stated_inputs(self) -> int | None:
        """The number of inputs, if a list with an entry for each says it."""
        limits = self.constraints.u_min, self.constraints.u_max
        for each in (self.plant.input_names, self.plant.input_units, *limits, self.mpc.R, self.setpoint.u):
            if isinstance(each, list | tuple) and (len(each) > 1 or (each and np.isscalar(each[0]))):
                return len(each)
        return None


# What other tools and textbooks call our keys, where spelling alone would not find them.
SYNONYMS = {
    "n": "horizon",
    "t": "horizon",
    "ts": "dt",
    "p": "terminal_cost",
    "qf": "terminal_cost",
    "limits": "constraints",
    "model": "plant",
    "nc": "control_horizon",
    "qdu": "rdu",
    "observer": "sensors",
}


def _paths(table: type[BaseModel], prefix: tuple[str, ...] = ()) -> list[tuple[str, ...]]:
    paths = []
    for key, info in table.model_fields.items():
        paths.append((*prefix, key))
        kinds = info.annotation, *get_args(info.annotation)
        for kind in {*kinds, *(inner for each in kinds[1:] for inner in get_args(each))}:
            if isinstance(kind, type) and issubclass(kind, Table):
                paths += _paths(kind, (*prefix, key))
    return paths


def key_names() -> set[str]:
    """The last part of every key that a problem file may have."""
    return {path[-1] for path in _paths(ProblemFile)}


def _unknown_key(path: tuple[str, ...]) -> str:
    path = (*(part for part in path[:-1] if not part.isdigit()), path[-1])
    paths, key = _paths(ProblemFile), path[-1].lower()
    siblings = {known[-1].lower(): known[-1] for known in paths if known[:-1] == path[:-1]}
    elsewhere = [known for known in paths if known[-1] == path[-1]]
    if elsewhere and key not in siblings:
        table = ".".join(elsewhere[0][:-1])
        return "unknown key here; it belongs " + (
            f"in [{table}]" if table else "at the top, before any table"
        )
    for close in get_close_matches(SYNONYMS.get(key, key), siblings, n=1):
        return f"unknown key; did you mean {siblings[close]!r}?"
    return f"unknown key; the keys here are {', '.join(siblings.values())}"


def parse(tables: Mapping[str, Any]) -> ProblemFile:
    """Checks the keys. A misspelt key is reported before the key that is missing because of it."""
    try:
        return ProblemFile.model_validate(tables)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = tuple(str(part) for part in error["loc"])
    if error["type"] == "extra_forbidden":
        cause = _unknown_key(path)
    elif error["type"] == "missing":
        cause = "this key is required"
    elif path[-1] == "vertices":
        cause = "expected a list of tables, each written [[plant.vertices]] with its A and B"
    elif error["type"] == "model_type":
        cause = "expected a table of keys"
    else:
        message = error["msg"].removeprefix("Value error, ").replace("Input should be", "it must be")
        cause = f"{message} (found {error['input']!r:.60})"
    raise InputError(".".join(path), cause)
