"""The guard's rows as the C templates see them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.guard import RETREAT, RETREATS, SHARE_BITS, SWEEPS
from nncodegen.trusted.sources.c_tables import Table, literals

LOOP_COST = 24
"""Neighbouring rows get a loop of their own where that skips more than so many weights of zero."""


@dataclass(frozen=True)
class RowGroup:
    """Rows that read no columns but these. `start` is their place in the table of weights."""

    first: int
    end: int
    columns: list[int]
    start: int
    width: int
    is_repaired: bool


def _runs(used: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """Neighbours are joined, those that waste least first."""
    runs = [(i, i + 1) for i in range(len(used))]
    masks = [int.from_bytes(np.packbits(row).tobytes(), "big") for row in used]

    def waste(i: int) -> int:
        both = (masks[i] | masks[i + 1]).bit_count()
        return sum((runs[j][1] - runs[j][0]) * (both - masks[j].bit_count()) for j in (i, i + 1))

    while len(runs) > 1 and waste(i := min(range(len(runs) - 1), key=waste)) <= LOOP_COST:
        runs[i : i + 2], masks[i : i + 2] = [(runs[i][0], runs[i + 1][1])], [masks[i] | masks[i + 1]]
    return runs


def guard_values(control: Control) -> tuple[dict[str, Any], list[Table]]:
    """What the templates need of a guard: its tables, and the rows that they fill."""
    guard, rows, extension = control.guard, control.guard.rows, control.extension
    dtype, used = np.dtype(np.int32) if guard.is_fixed else rows.weight.dtype, rows.weight != 0
    groups, lines = list[RowGroup](), list[NDArray[Any]]()
    for first, end in _runs(used):
        columns = np.flatnonzero(used[first:end].any(axis=0)).tolist() or [0]
        block = rows.weight[first:end, columns]
        block = block if guard.is_fixed else np.column_stack([rows.bias[first:end], block])
        start, is_repaired = sum(map(len, lines)), bool(guard.repair[first:end].any())
        groups.append(RowGroup(first, end, columns, start, block.shape[1], is_repaired))
        lines += list(block.astype(dtype))
    meaning = "The guard's rows. Each line has " + ("" if guard.is_fixed else "a row's bias, and then ")
    tables = [
        Table(
            "rows",
            np.concatenate(lines),
            f"{meaning}the weights that its loop reads.",
            tuple(map(len, lines)),
        ),
        *([Table("row_biases", rows.bias)] if guard.is_fixed else []),
        Table("alarm", guard.alarm.astype(dtype), "The size that no safe plan's value passes."),
        Table(
            "repairs",
            guard.repair.astype(dtype),
            "For each row, how a repair moves the plan.",
            (guard.repair.shape[1],) * len(guard.repair),
        ),
    ]
    if guard.fade is not None:
        tables.append(Table("fade", guard.fade.astype(dtype), "What the doubt takes off each row's limit."))
    if len(guard.band):
        watched = "target" if len(guard.band) == extension.tracking.references else "signal"
        tables.append(
            Table("band", guard.band.astype(dtype), f"A {watched} that moves further asks the network again.")
        )

    def literal(value: float) -> str:
        return literals(np.array([value]).astype(dtype))[0]

    known, m, last = extension.reads.past.stop, extension.plant.inputs, 2.0**-SHARE_BITS
    aimed = known + m + guard.terms
    return {
        "groups": groups,
        "known": known,
        "plan": m + guard.terms + guard.rests,
        "terms": guard.terms,
        "rests": guard.rests,
        "in_plain": [*range(known, known + m), *range(aimed, aimed + extension.tracking.references)],
        "has_doubt": guard.fade is not None,
        "doubt_bits": guard.doubt_bits,
        "patience": guard.patience,
        "shift": rows.shift if isinstance(rows, IntegerLayer) else None,
        "repair_shift": guard.repair_shift,
        "share_bits": SHARE_BITS,
        "sweeps": SWEEPS,
        "retreats": RETREATS,
        "retreat": literal(RETREAT * (2**SHARE_BITS if guard.is_fixed else 1)),
        "one": literal(guard.one),
        "aim": literal(float(guard.aim)),
        "least_share": literal(last),
        "most_share": literal(1 - last),
    }, tables
