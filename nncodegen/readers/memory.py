"""The keys that give a controller a memory. The user never augments the plant."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.readers import schema
from nncodegen.readers.cost_weights import check_weight
from nncodegen.readers.limits import read_ends
from nncodegen.readers.outputs import Outputs, read_matrix
from nncodegen.readers.reference import Reference, read_reference
from nncodegen.readers.sizes import MOST_STATES, check_size
from nncodegen.readers.values import Values, half_widths, labels


@dataclass(frozen=True, eq=False)
class Sensors:
    """The measurements are `rows` times the user's states. `gain` is the observer's, if the user gave one."""

    rows: Array
    noise: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    gain: Array | None


def _sensors(table: schema.Sensors, states: int, values: Values) -> Sensors:
    rows = read_matrix("sensors.C", table.C, states, values)
    count = len(rows)
    check_size("sensors.C", count, MOST_STATES, "sensors")
    for i in np.flatnonzero(~rows.any(axis=1)):
        raise InputError(f"sensors.C[{i}]", "the row is all zeros, so this sensor measures nothing")
    return Sensors(
        rows,
        half_widths("sensors.noise", table.noise, count, "sensor", values),
        labels("sensors.names", table.names, count) or tuple(f"sensor {i}" for i in range(count)),
        labels("sensors.units", table.units, count) or ("",) * count,
        None if table.L is None else read_matrix("sensors.L", table.L, count, values),
    )


@dataclass(frozen=True, eq=False)
class MemoryKeys:
    """As the file has them, for all the user's states. `sensors` is None if the state is measured."""

    reference: Reference
    rate: Array
    change_weight: Array
    delay: int
    offset: Array
    sensors: Sensors | None

    @staticmethod
    def read(
        file: schema.ProblemFile, outputs: Outputs | None, n: int, m: int, values: Values
    ) -> "MemoryKeys":
        """For a plant of n states and m inputs. A key that is left out has no effect."""
        rate = np.array(read_ends(file.constraints, "du", "input", m, values))
        if not ((rate[0] < 0) & (rate[1] > 0)).all():
            raise InputError(
                "constraints.du_min and du_max", "du_min must be below zero, and du_max above it"
            )
        weight = values.weight("mpc.Rdu", 0.0 if file.mpc.Rdu is None else file.mpc.Rdu, m)
        return MemoryKeys(
            read_reference(file, outputs, n + m, values),
            rate,
            check_weight("mpc.Rdu", weight, definite=False),
            file.plant.delay,
            half_widths("disturbance.input_offset", file.disturbance.input_offset, m, "input", values),
            _sensors(file.sensors, n, values) if file.sensors else None,
        )

    @property
    def features(self) -> list[str]:
        """Those that are in use, by their names in `combinations`. With none, the code needs no memory."""
        used = {
            "reference": self.reference.names,
            "rate limit": np.isfinite(self.rate).any(),
            "rate weight": self.change_weight.any(),
            "delay": self.delay,
            "sensors": self.sensors,
            "input offset": self.offset.any(),
        }
        return [name for name, is_used in used.items() if is_used]

    def state_rows(self, states: int) -> Array:
        """The combinations of the states that are tracked or measured."""
        return np.vstack([self.reference.rows[:, :states], *([self.sensors.rows] if self.sensors else [])])
