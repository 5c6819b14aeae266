"""The outputs y = Cx + Du of a problem file. Their limits, weights and set point become those of the states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, InputError, Polytope
from nncodegen.readers import schema
from nncodegen.readers.design import check_weight
from nncodegen.readers.equilibrium import SIX_DIGITS
from nncodegen.readers.limits import read_ends
from nncodegen.readers.plant import Plant, equilibrated, without_dust
from nncodegen.readers.sizes import MOST_STATE_ROWS, check_size
from nncodegen.readers.values import Values, describe


@dataclass(frozen=True, eq=False)
class Outputs:
    C: Array
    D: Array

    @property
    def of_states_alone(self) -> NDArray[np.bool_]:
        return np.asarray(~self.D.any(axis=1))

    def _require_no_feedthrough(self, used: NDArray[np.bool_], field: str) -> None:
        for i in np.flatnonzero(used & ~self.of_states_alone):
            cause = (
                f"output {i} depends on an input through plant.D, and only outputs of the states alone can be"
            )
            raise InputError(field, f"{cause} limited or weighed. Give the actuator's lag as a state")

    def limits(self, table: schema.Constraints, values: Values) -> Polytope:
        lower, upper = read_ends(table, "y", "output", len(self.C), values)
        limited, field = np.isfinite(lower) | np.isfinite(upper), "constraints.y_min and y_max"
        self._require_no_feedthrough(limited, field)
        for i in np.flatnonzero(limited & ~self.C.any(axis=1)):
            raise InputError(f"plant.C[{i}]", "the row is all zeros, so its output can have no limit")
        box = Polytope.box(lower, upper)
        return Polytope(box.F @ self.C + 0.0, box.g)

    def weight(self, given: object, values: Values) -> Array:
        """CᵀQyC."""
        Qy = check_weight("mpc.Qy", values.weight("mpc.Qy", given, len(self.C)), definite=False)
        self._require_no_feedthrough(np.asarray(Qy.any(axis=1)), "mpc.Qy")
        Q = self.C.T @ Qy @ self.C
        return np.asarray(Q / 2 + Q.T / 2)

    def set_point(self, plant: Plant, given: object, values: Values) -> Array:
        """The equilibrium (x, u) with these outputs."""
        y = values.vector("setpoint.y", given, len(self.C), "output")
        if plant.nonlinear:
            raise InputError("setpoint.y", "a nonlinear plant needs its set point as setpoint.x")
        matrix, rows, columns = equilibrated(np.vstack([plant.slopes, np.hstack([self.C, self.D])]))
        wanted = np.concatenate([-plant.c, y]) / rows
        if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
            raise InputError("setpoint.y", "many equilibria have these outputs; give setpoint.x instead")
        point = np.asarray(np.linalg.lstsq(matrix, wanted)[0], np.float64)
        point += np.linalg.lstsq(matrix, wanted - matrix @ point)[0]
        if np.abs(matrix @ point - wanted).max() > SIX_DIGITS * np.abs(wanted).max():
            raise InputError("setpoint.y", "no equilibrium has these outputs")
        return np.asarray(without_dust(point) / columns)


def _matrix(field: str, given: object, columns: int, values: Values) -> Array:
    matrix = values.array(field, given)
    matrix = matrix.reshape(-1, columns) if matrix.ndim < 2 and columns in (1, matrix.size) else matrix
    if matrix.ndim != 2 or matrix.shape[1] != columns:
        raise InputError(field, f"expected rows of {columns} numbers, found {describe(matrix)}")
    return matrix


def read_outputs(file: schema.ProblemFile, states: int, inputs: int, values: Values) -> Outputs | None:
    """None if the file has none. Those of a state-space system count only where a key speaks of them."""
    plant, limits = file.plant, file.constraints
    users = {
        "constraints.y_min": limits.y_min,
        "constraints.y_max": limits.y_max,
        "mpc.Qy": file.mpc.Qy,
        "setpoint.y": file.setpoint.y,
        "plant.D": plant.D,
        "plant.output_names": plant.output_names or None,
        "plant.output_units": plant.output_units or None,
    }
    used, C, D = [key for key, given in users.items() if given is not None], plant.C, plant.D
    if C is None and not used:
        return None
    if C is None:
        if not hasattr(plant.system, "C"):
            raise InputError(used[0], "it is about the outputs y = Cx + Du, so it needs plant.C")
        C, D = plant.system.C, plant.system.D if D is None else D
    C = _matrix("plant.C", C, states, values)
    check_size("plant.C", len(C), MOST_STATE_ROWS // 2, "outputs")
    if D is None or not values.array("plant.D", D).any():
        return Outputs(C, np.zeros((len(C), inputs)))
    if len(D := _matrix("plant.D", D, inputs, values)) != len(C):
        raise InputError("plant.D", f"expected one row for each output ({len(C)}), found {describe(D)}")
    return Outputs(C, D)
