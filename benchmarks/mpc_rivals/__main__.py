"""The designed controllers against DAQP and an explicit MPC, on an emulated Cortex-M4F.

Run: python benchmarks/mpc_rivals [--keep DIR] [--guarded] [EXAMPLE ...]
DIR keeps the designs and DAQP's sources, which pip downloads, for the next run.
With --guarded, it measures guarded code on the examples of benchmarks/guard.py, beside DAQP alone.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "tests"))
from emulated import INPUTS, STATES, Emulator, build_image  # noqa: E402
from explicit import TooLarge, explicit_cost  # noqa: E402
from online import daqp_costs, daqp_sources  # noqa: E402
from parametric import Cost, Parametric  # noqa: E402

import nncodegen  # noqa: E402
from nncodegen.emit import emit_c  # noqa: E402
from nncodegen.harness.compiler import write_sources  # noqa: E402
from nncodegen.harness.trial import subject_of  # noqa: E402
from nncodegen.trusted.formats.certificate import Certificate  # noqa: E402
from nncodegen.trusted.formats.model_file import read_certificate, read_program  # noqa: E402
from nncodegen.trusted.program.control import Control  # noqa: E402
from nncodegen.trusted.program.program import Program  # noqa: E402

CASES = [
    *("cart", "ball_and_plate", "cart_pole", "cessna", "crazyflie", "quadcopter"),
    *("point_mass", "delayed_cart", "cessna_tracking", "dc_servo", "four_tanks", "afti16"),
]
GUARDED_CASES = [
    *("hoist", "pushed_hoist", "servo_gain", "smoother", "motor_currents"),
    *("quadcopter_wide", "crazyflie_wide", "afti16"),
]
CALLS = 300


def our_cost(program: Program, certificate: Certificate, folder: Path, faults: bool = True) -> Cost:
    """The worst step is over steps that test a new reference too, and with `faults` over faulty inputs."""
    rng, subject = np.random.default_rng(0), subject_of(program, certificate)
    entry, as_passed = subject.code.entry, subject.code.as_passed
    sources = [folder / name for name in write_sources(emit_c(program, certificate), folder)]
    board = Emulator(build_image(sources, "m4f", "gcc", ["-O2"], folder / "image", [entry]), "m4f")
    calls = np.vstack([subject.ordinary_calls(CALLS, rng), subject.faulty_calls(CALLS, rng)])
    calls = calls if faults else calls[:-CALLS]
    if not program.memory:
        if (
            board.apply(entry, as_passed(calls), program.controller.loop.inputs)[0].tobytes()
            != program.evaluate(calls)[0].tobytes()
        ):
            raise SystemExit(f"{entry} gives wrong inputs")
        return Cost(board.costs(entry, as_passed(calls))[:, 1].max(), board.flash, board.stack_used())
    control, cycles, places = Control(program), [], STATES + 512 * np.arange(3)
    _, measured, references, memories = control.split(calls)
    for *given, expected in zip(
        memories, measured, references, control.control(memories, measured, references)[0], strict=True
    ):
        for place, words in zip(places.tolist(), given, strict=True):
            board.cpu.mem_write(place, words.tobytes())
        cycles.append(board.cost(entry, *places.tolist(), INPUTS)[1])
        if board.cpu.mem_read(INPUTS, expected.nbytes) != expected.tobytes():
            raise SystemExit(f"{entry} gives wrong inputs")
    return Cost(max(cycles), board.flash, board.stack_used() + memories[0].nbytes)


def rows(case: str, kept: Path, scratch: Path) -> tuple[list[str], list[str]]:
    """Of the table of cycles, and of that of bytes."""
    if not (kept / case).is_dir():
        nncodegen.build(ROOT / "examples" / f"{case}.toml", output=kept / case, guard="never")
    certificate = read_certificate(kept / case)
    program = read_program(kept / case, certificate)
    qp, ours = Parametric.of(program.controller.problem), our_cost(program, certificate, scratch)
    cold, warm = daqp_costs(qp, daqp_sources(kept), scratch)

    def cycles(rival: Cost) -> str:
        lead = rival.cycles / ours.cycles
        return f"{rival.cycles:,} ({lead:,.{int(lead < 10)}f}×)" + f", {rival.failed} failed" * bool(
            rival.failed
        )

    try:
        tree, regions = explicit_cost(qp, scratch)
        explicit = [cycles(tree), f"{regions:,}"], [f"{tree.flash:,}", f"{tree.ram:,}"]
    except TooLarge as error:
        explicit = ["–", str(error)], ["–", "–"]
    sizes = (f"{size:,}" for cost in (ours, warm) for size in (cost.flash, cost.ram))
    return [case, f"{ours.cycles:,}", cycles(cold), cycles(warm), *explicit[0]], [case, *sizes, *explicit[1]]


def guarded_row(case: str, kept: Path, scratch: Path) -> list[str]:
    """Certified steps are taken from the runs that the harness makes. All others count as faulty."""
    if not (kept / case).is_dir():
        nncodegen.build(ROOT / "examples" / f"{case}.toml", output=kept / case, guard="auto")
    certificate = read_certificate(kept / case)
    program = read_program(kept / case, certificate)
    ours, faulty = (our_cost(program, certificate, scratch, faults) for faults in (False, True))
    warm = daqp_costs(Parametric.of(program.controller.problem), daqp_sources(kept), scratch)[1]
    lead = f"{warm.cycles:,} ({warm.cycles / ours.cycles:,.0f}×)" + f", {warm.failed} failed" * bool(
        warm.failed
    )
    return [
        case,
        f"{ours.cycles:,}",
        lead,
        *(f"{each:,}" for each in (faulty.cycles, ours.flash, warm.flash)),
    ]


def print_row(cells: list[str], is_heading: bool = False) -> None:
    print(f"| {' | '.join(cells)} |" + f"\n|---{'|---:' * (len(cells) - 1)}|" * is_heading, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--guarded", action="store_true")
    parser.add_argument("--keep", type=Path)
    given, byte_rows = parser.parse_args(), []
    if given.guarded:
        print_row(
            ["Case", "Guarded", "DAQP, warm", "With faults", "Our flash", "DAQP flash"], is_heading=True
        )
        with tempfile.TemporaryDirectory() as name:
            for case in given.cases or GUARDED_CASES:
                print_row(guarded_row(case, given.keep or Path(name), Path(tempfile.mkdtemp(dir=name))))
        sys.exit()
    print_row(
        ["Case", "nncodegen", "DAQP, cold", "DAQP, warm", "Explicit MPC", "Its regions"], is_heading=True
    )
    with tempfile.TemporaryDirectory() as name:
        for case in given.cases or CASES:
            cycle_row, byte_row = rows(case, given.keep or Path(name), Path(tempfile.mkdtemp(dir=name)))
            print_row(cycle_row)
            byte_rows.append(byte_row)
    print()
    print_row(
        ["Case", *(f"{who} {kind}" for who in ("Our", "DAQP", "Explicit") for kind in ("flash", "RAM"))],
        is_heading=True,
    )
    for row in byte_rows:
        print_row(row)
