"""The plant's matrices, its discretisation and its equilibrium."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, matrix_balance

from nncodegen.model import Array, InputError
from nncodegen.model.nonlinear import NonlinearPlant
from nncodegen.readers import schema
from nncodegen.readers.sizes import MOST_INPUTS, MOST_STATES, check_size
from nncodegen.readers.values import Values, describe

EQUILIBRIUM_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Plant:
    """A x + B u + c is the next state, or with `continuous` the state's derivative."""

    A: Array
    B: Array
    c: Array
    continuous: bool
    dt: float | None
    nonlinear: NonlinearPlant | None = None

    def discretised(self) -> tuple[Array, Array]:
        """A and B in discrete time, by zero-order hold."""
        if not self.continuous or self.dt is None:
            return self.A, self.B
        n, m = self.B.shape
        joint = np.vstack([np.hstack([self.A, self.B]), np.zeros((m, n + m))]) * self.dt
        if np.isfinite(joint).all():
            balanced, (scale, _) = matrix_balance(joint, permute=False, separate=True)
            joint = expm(balanced) * scale[:, None] / scale
        if not np.isfinite(joint).all():
            raise InputError("plant.dt", "the plant overflows within one step; check dt and its unit")
        return joint[:n, :n], joint[:n, n:]

    def equilibrium(self, x: Array | None, u: Array | None) -> tuple[Array, Array]:
        """The set point, with whichever part is missing solved for. With neither, the state is zero."""
        n, m = self.B.shape
        if x is None and u is None:
            x = np.zeros(n)
        drift = np.hstack([self.A if self.continuous else self.A - np.eye(n), self.B])
        terms = np.abs(np.hstack([self.A, self.B]))
        point = np.concatenate([np.zeros(n) if x is None else x, np.zeros(m) if u is None else u])
        unknown = np.repeat([x is None, u is None], [n, m])
        if x is None and np.linalg.matrix_rank(_equilibrated(drift[:, :n])[0]) < n:
            raise InputError("setpoint.x", "the plant has an integrator, so u does not fix the state: give x")
        point = self._settled(drift, point, unknown)
        residual = drift @ point + self.c
        for i in np.flatnonzero(
            np.abs(residual) > EQUILIBRIUM_TOLERANCE * (terms @ np.abs(point) + abs(self.c))
        ):
            near = self._settled(drift, point, np.arange(n + m) >= n)
            if not np.allclose(drift @ near, -self.c, rtol=0, atol=1e-9 * np.abs(residual).max()):
                near = self._settled(drift, point, np.ones(n + m, dtype=bool))
            cause = "it is not an equilibrium" if u is not None else "no input holds the plant at this state"
            motion = f"{residual[i]:.3g} per {'unit of time' if self.continuous else 'step'}"
            advice = f"; x = {near[:n].tolist()} with u = {near[n:].tolist()} is an equilibrium"
            exists = np.abs(drift @ near + self.c).max() <= 1e-6 * np.abs(residual).max()
            raise InputError("setpoint", f"{cause}: state {i} moves by {motion}{advice if exists else ''}")
        return point[:n] + 0.0, point[n:] + 0.0

    def _settled(self, drift: Array, point: Array, unknown: np.typing.NDArray[np.bool_]) -> Array:
        """The point with its unknown entries moved to where the drift is least."""
        if not unknown.any():
            return point
        matrix, rows, columns = _equilibrated(drift[:, unknown])
        point = point.copy()
        for _ in range(2):  # the second pass removes the first one's rounding
            point[unknown] -= np.linalg.lstsq(matrix, (drift @ point + self.c) / rows)[0] / columns
        solved = np.abs(point[unknown] * columns)
        point[unknown] *= solved > 1e-14 * solved.max()  # an entry that should be zero must be exactly so
        return point


def _equilibrated(matrix: Array) -> tuple[Array, Array, Array]:
    """The matrix with rows and columns of like size, and the powers of two that they were divided by."""

    def sizes(values: Array, axis: int) -> Array:
        return np.asarray(np.ldexp(1.0, np.frexp(np.abs(values).max(axis=axis))[1]))

    rows = sizes(matrix, 1)
    columns = sizes(matrix / rows[:, None], 0)
    return matrix / rows[:, None] / columns, rows, columns


def _from_system(table: schema.Plant) -> schema.Plant:
    """Fills the table from a python-control or SciPy state-space system."""
    system = table.system
    if not all(hasattr(system, key) for key in ("A", "B", "dt")):
        raise InputError("plant.system", "expected a state-space system of python-control or SciPy")
    if table.A is not None or table.B is not None:
        raise InputError("plant.system", "give either a system, or A and B")
    time = "discrete" if system.dt else "continuous"
    if system.dt is None and hasattr(system, "isctime"):  # python-control's unspecified time base
        if table.time is None:
            raise InputError("plant.time", "the system has no time base: say 'discrete' or 'continuous'")
        time = table.time
    if table.time not in (None, time):
        raise InputError("plant.time", f"it is {table.time!r}, but the system is {time}")
    dt = table.dt if not system.dt or system.dt is True else float(system.dt)
    if table.dt not in (None, dt):
        raise InputError("plant.dt", f"it is {table.dt}, but the system is sampled at {dt}")
    return table.model_copy(update={"A": system.A, "B": system.B, "time": time, "dt": dt})


def _linear(table: schema.Plant, values: Values) -> Plant:
    if table.system is not None:
        table = _from_system(table)
    A = values.array("plant.A", table.A)
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise InputError("plant.A", f"expected a square matrix, found {describe(A)}")
    n = len(A)
    check_size("plant.A", n, MOST_STATES, "states")
    B = values.array("plant.B", table.B)
    if B.shape in ((n,), (1, n)) or (n == 1 and B.ndim < 2):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n:
        raise InputError("plant.B", f"expected one row for each state ({n}), found {describe(B)}")
    check_size("plant.B", B.shape[1], MOST_INPUTS, "inputs")
    c = (
        np.zeros(n)
        if table.c is None
        else values.vector("plant.c", np.atleast_1d(values.array("plant.c", table.c)), n, "state")
    )
    return Plant(A, B, c, table.time == "continuous", table.dt)


def _nonlinear(table: schema.Plant) -> NonlinearPlant:
    from nncodegen.readers.nonlinear import from_function  # CasADi is slow to load

    field = "plant.equations" if table.equations else "plant.model"
    if sum(given is not None for given in (table.A, table.B, table.c, table.system, table.model)) > (
        not table.equations
    ):
        raise InputError(field, "give the plant in one way only: as matrices, a system, equations or a model")
    if table.time is None:
        raise InputError("plant.time", "say whether the nonlinear plant is 'continuous' or 'discrete'")
    if not table.equations:
        return from_function(table.model, table.time == "continuous")
    states = table.state_names or tuple(f"x{i}" for i in range(len(table.equations)))
    names = [*states, *table.input_names, *table.parameters]
    if not table.input_names:
        raise InputError("plant.input_names", "equations need the names of the inputs")
    if len(states) != len(table.equations) or len(set(names)) < len(names):
        raise InputError(field, "there must be one for each state, and no name may be used twice")
    parameters = tuple((name, repr(value)) for name, value in table.parameters.items())
    return NonlinearPlant(states, table.input_names, parameters, table.equations, table.time == "continuous")


def read_plant(table: schema.Plant, setpoint: schema.Setpoint, values: Values) -> tuple[Plant, Array, Array]:
    """The plant, linearised at its set point if need be, and that set point."""

    def given(states: int, inputs: int) -> list[Array | None]:
        parts = (("x", setpoint.x, states, "state"), ("u", setpoint.u, inputs, "input"))
        return [
            None if v is None else values.vector(f"setpoint.{key}", v, size, of) for key, v, size, of in parts
        ]

    if table.model is None and not table.equations:
        if table.parameters:
            raise InputError("plant.parameters", "they are for plant.equations, and there are none")
        plant = _linear(table, values)
        x, u = plant.equilibrium(*given(*plant.B.shape))
    else:
        from nncodegen.readers.nonlinear import linearised

        model = _nonlinear(table)
        check_size("plant", len(model.states), MOST_STATES, "states")
        check_size("plant", len(model.inputs), MOST_INPUTS, "inputs")
        state, effort = given(len(model.states), len(model.inputs))
        x = np.zeros(len(model.states)) if state is None else state
        A, B, u = linearised(model, x, effort)
        plant = Plant(
            A, B, (0.0 if model.continuous else x) - A @ x - B @ u, model.continuous, table.dt, model
        )
    if plant.continuous and plant.dt is None:
        raise InputError("plant.dt", "a continuous-time plant needs a sampling time")
    return plant, x, u
