"""The clocks of a guard in the schedule of a controller with a memory, and the table of its rows.

The rows have a module of their own, which loops over them with one multiplier. It runs the repair in every step, so
that the latency is fixed, and keeps the result only where it is needed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.guard import RETREAT, RETREATS, SHARE_BITS, SWEEPS
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.sources.verilog_lanes import Schedule, into, literal

VALUE_CLOCKS, NARROW_CLOCKS, DIVIDE_CLOCKS, MIX_CLOCKS, MEND_CLOCKS = 6, 10, SHARE_BITS + 3, 2, 3
"""Of each stage of that module, besides one for each column or entry that it works on."""

Names = dict[str, list[str]]


def _copied(targets: list[str], sources: list[str], condition: str = "") -> list[str]:
    return [f"{condition}{a} <= {b};" for a, b in zip(targets, sources, strict=True)]


def _rows_latency(control: Control) -> int:
    (rows, columns), plan = control.guard.rows.weight.shape, len(control.guard.start.bias)
    value = columns + VALUE_CLOCKS
    return int(
        rows * (3 * value + NARROW_CLOCKS + SWEEPS * (value + plan + MEND_CLOCKS))
        + DIVIDE_CLOCKS
        + plan
        + MIX_CLOCKS
    )


def schedule_faces(schedule: Schedule, control: Control, inputs: list[str]) -> None:
    """Leaves the result in `is_inside`."""
    faces = control.guard.faces
    assert faces is not None
    schedule.then("The faces of the polytope of inputs.", "is_inside <= 1'b1;")

    def closing(unit: int, result: str) -> str:
        return f"if ({result} == {literal(faces.upper[unit], schedule.bits)}) is_inside <= 1'b0;"

    schedule.layer("No face may reach its limit.", faces, inputs, closing)


def schedule_gate(schedule: Schedule, comment: str, gate: StoredLayer, reads: list[str]) -> None:
    """Clears `is_safe` if a row reaches a clamp."""

    def closing(unit: int, result: str) -> str:
        lower, upper = (literal(end[unit], schedule.bits) for end in (gate.lower, gate.upper))
        return f"if ({result} == {lower} || {result} == {upper}) is_safe <= 1'b0;"

    schedule.layer(comment, gate, reads, closing)


def schedule_guard(
    schedule: Schedule,
    control: Control,
    places: Names,
    reads: Names,
    foreseen: list[tuple[int, int]],
    network: Callable[[list[str]], None],
) -> None:
    """From the estimate to the inputs and the next plan. `network` schedules the network into these registers.

    `foreseen` is as `Layout` has it.
    """
    guard, bits, m = control.guard, schedule.bits, control.extension.plant.inputs
    kept, plain, wanted, target = (places[name] for name in ("kept", "plain", "wanted", "target"))
    zeros = [literal(0, bits)] * len(kept)
    aimed = zeros[: guard.terms] + target + zeros[: guard.rests - len(target)]
    schedule.then("The target.", *_copied(target, places["reference"], "if (!blind && !ignored) "))
    if foreseen:
        mended = (f"if (lost{place}) word{place} <= word{present};" for place, present in foreseen)
        schedule.then("The present value stands in for one of the preview that is not finite.", *mended)
    if gate := control.memory.gate:
        schedule_gate(
            schedule, "The linear law is good enough if no row reaches its limit.", gate, reads["gate"]
        )
    schedule.then(
        "The age, the limits of the inputs, and the kept and the plain plan.",
        "count <= is_anew ? 1 : age;",
        *_copied(places["anchor"], places["watched"], "if (!blind && is_anew) "),
        *_copied(
            places["doubt"],
            [literal(guard.advance.upper[-1], bits)][: len(places["doubt"])],
            "if (!blind && age == 0) ",
        ),
        *_copied(
            places["least"] + places["most"], [f"{end}{i}" for end in ("least", "most") for i in range(m)]
        ),
        *_copied(kept[m:] + plain[m:], places["terms"] + places["rests"] + aimed),
    )
    schedule.layer("The kept plan's inputs.", guard.law, reads["start"] + kept[m:], into(kept))
    schedule.layer(
        "The first plan, after a reset or damage.", guard.start, reads["start"], into(kept, "if (age == 0) ")
    )
    schedule.layer("The plain plan's inputs.", guard.law, reads["start"] + plain[m:], into(plain))
    network(wanted)
    schedule.then(
        "Each plan's inputs within their limits.",
        *(
            f"{u} <= {u} < {least} ? {least} : {u} > {most} ? {most} : {u};"
            for plan in (kept, plain, wanted)
            for u, least, most in zip(plan, places["least"], places["most"], strict=False)
        ),
    )
    schedule.layer("The rest of the wanted plan.", guard.complete, reads["complete"], into(wanted[m:]))
    schedule.then("The rows.", *_copied(wanted, plain, "if (count == PATIENCE) "), "is_testing <= 1'b1;")
    schedule.clock += _rows_latency(control) + 1
    chosen = [f"chosen[{(i + 1) * bits - 1}:{i * bits}]" for i in range(len(kept))]
    differs = " || ".join(f"$signed({a}) != {b}" for a, b in zip(chosen[:m], wanted, strict=False))
    schedule.then(
        "The chosen plan.",
        *_copied(kept + places["input"], chosen + chosen[:m]),
        f"guarded <= !blind && !is_plain && !is_outside && ({differs});",
        "outside <= !blind && is_outside;",
        f"if (!blind) age <= is_outside ? PATIENCE + 1'b1 : {'' if gate else 'is_plain || '}count == PATIENCE "
        "? PATIENCE : count + 1'b1;",
    )
    for tries in range(RETREATS + 1 if guard.faces else 0):
        schedule_faces(schedule, control, places["input"])
        nearer = [f"retreated{i}[{bits - 1}:0]" for i in range(m)] if tries < RETREATS else places["past"][:m]
        schedule.then(
            "Inputs that are outside retreat.", *_copied(places["input"], nearer, "if (!is_inside) ")
        )
    fading = places["terms"] + places["doubt"]
    advanced = [f"advanced{i}" for i in range(len(fading))]
    schedule.layer("The plan's terms at the next step.", guard.advance, reads["advance"], into(advanced))
    schedule.then(
        "The plan is kept. With no measurement, the last inputs are repeated.",
        *_copied(fading + places["rests"], advanced + kept[m + guard.terms :], "if (!blind) "),
        *_copied(places["input"], places["past"][:m], "if (blind) "),
    )


def guard_values(control: Control) -> dict[str, Any]:
    """Each line of the table has a row's bias in two halves, its weights, its fade, its alarm and its repair."""
    guard, rows = control.guard, control.guard.rows
    assert isinstance(rows, IntegerLayer)
    fade = 0 * guard.alarm if guard.fade is None else guard.fade
    table = (
        np.column_stack([rows.bias >> 32, rows.bias, rows.weight, fade, guard.alarm, guard.repair]) % 2**32
    )
    return {
        "constants": guard,
        "table": table.tolist(),
        "share_bits": SHARE_BITS,
        "sweeps": SWEEPS,
        "retreat": int(RETREAT * 2**SHARE_BITS),
        "ranges": np.array([guard.start.lower, guard.start.upper]).T.tolist(),
    }
