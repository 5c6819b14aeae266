"""The generated C against other generators' C for the same network, and against the online QP, in one run.

    pip install -e .[dev,benchmarks]
    python benchmarks/kernels.py [PROBLEM NETWORK]

Every candidate's outputs are checked before it is measured.
"""

import ctypes
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from kernel_rivals import RIVALS

from nncodegen import emit, readers
from nncodegen.arithmetic import Program
from nncodegen.harness.compiler import write_sources
from nncodegen.harness.trial import subject_of
from nncodegen.model import Controller
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.prove import certify, sample_region

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))
from emulated import Emulator, build_image  # noqa: E402

HOSTS = (["gcc", "-O2"], ["gcc", "-O3", "-march=native"], ["clang", "-O2"])
ROUNDS, EMULATED = 200, 50


@dataclass
class Candidate:
    label: str
    source: Path
    flags: list[str]
    entry: str
    states: np.ndarray
    expected: np.ndarray
    program: Program | None = None
    faulty: np.ndarray | None = None

    def check(self, outputs: np.ndarray) -> None:
        expected = self.expected[: len(outputs)]
        if not (
            np.array_equal(outputs, expected) if self.program else np.allclose(outputs, expected, atol=1e-2)
        ):
            raise SystemExit(f"{self.label} gives wrong outputs")


def candidates(controller: Controller, folder: Path) -> tuple[list[Candidate], np.ndarray]:
    """Ours and the rivals', and the states of the certified region on which all are run."""
    problem, network = controller.problem, controller.network
    proofs = {format: certify(controller, format) for format in ("float32", "int16", "int32")}
    states = sample_region(problem, proofs["float32"].certificate, 1000, np.random.default_rng(0))
    states[0], found = problem.x_eq, []
    for label, (generate, flags) in RIVALS.items():
        source = folder / f"rival{len(found)}.c"
        source.write_text(generate(network, folder))
        found.append(Candidate(label, source, flags, "entry", states.astype(np.float32), network(states)))
    for format, proof in proofs.items():
        program, entry = proof.program, f"{problem.name}_step"
        stored = program.encode(states)
        rest = (
            entry,
            stored,
            program.evaluate(stored)[0],
            program,
            subject_of(program, proof.certificate).faulty_calls(100, np.random.default_rng(0)),
        )
        variants = {
            "": ("speed", []),
            ", prefer flash": ("flash", []),
            ", plain C": ("speed", [f"-D{problem.name.upper()}_PLAIN_C"]),
        }
        for label, (prefer, flags) in variants.items():
            place = Path(tempfile.mkdtemp(dir=folder))
            (source,) = write_sources(emit.emit_c(program, proof.certificate, prefer=prefer), place)
            if format != "int32" or not label:
                found.append(Candidate(f"nncodegen {format}{label}", place / source, flags, *rest))
    return found, states


def loaded(candidate: Candidate, core: str, folder: Path, flags: tuple[str, ...] = ()) -> Emulator:
    """With the library routines that one evaluation needs."""
    libraries = [] if candidate.program else ["-lm", "-lc"]
    options, entry = ["-O2", *candidate.flags, *flags], candidate.entry
    board = Emulator(
        build_image([candidate.source], core, "gcc", options, folder / "image", [entry], libraries), core
    )
    candidate.check(board.apply(entry, candidate.states[:EMULATED], candidate.expected.shape[1])[0])
    return board


def print_cortex_m(everyone: list[Candidate], core: str, folder: Path) -> None:
    """The worst step in the region and at its center, and then with faulty states too."""
    instructions, cycles, with_faults, flash = [], [], [], []
    for candidate in everyone:
        board = loaded(candidate, core, folder)
        worst = board.costs(candidate.entry, candidate.states[:EMULATED]).max(axis=0)
        faulty = board.costs(candidate.entry, candidate.faulty)[:, 1].max() if candidate.program else None
        instructions.append(worst[0]), cycles.append(worst[1]), flash.append(board.flash)
        with_faults.append(faulty and max(faulty, worst[1]))
    name = core.upper()
    others = {
        f"{name} with faults": with_faults,
        f"{name} instructions": instructions,
        f"{name} flash": flash,
    }
    print_table(everyone, {f"{name} cycles": cycles}, others)


def print_other_fpus(ours: Candidate, folder: Path) -> None:
    """gcc stands in for a compiler that has no assembly statements, by hiding its name."""
    unknown, macro = ("-U__GNUC__", "-ffreestanding"), ours.entry.removesuffix("step").upper()
    columns = {
        "gcc": (),
        "Another compiler": unknown,
        "With ISO_FLOAT": (*unknown, "-ffp-contract=off", f"-D{macro}ISO_FLOAT"),
        "Plain C": (f"-D{macro}PLAIN_C",),
    }
    print(f"\n| Instructions | {' | '.join(columns)} |\n|---|{'---:|' * len(columns)}")
    for core in ("m4f", "r5", "a9", "rv32f"):
        counts = (
            loaded(ours, core, folder, flags).instructions(ours.entry, ours.states[1])
            for flags in columns.values()
        )
        print(f"| {core.upper()} | {' | '.join(f'{count:,}' for count in counts)} |")


def on_host(everyone: list[Candidate], command: list[str], folder: Path) -> list[float]:
    """Nanoseconds for one evaluation: the best of many rounds, in which the candidates take turns."""

    def load(source: Path, flags: list[str]) -> ctypes.CDLL:
        library = Path(tempfile.mkdtemp(dir=folder)) / "library.so"
        options = ["-w", "-shared", "-fPIC", "-fno-semantic-interposition"]
        subprocess.run([*command, *flags, *options, source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))

    timer = load(Path(__file__).with_name("kernel_timer.c"), []).nanoseconds
    timer.restype, timer.argtypes = ctypes.c_double, [ctypes.c_void_p] * 2 + [ctypes.c_size_t] * 2
    runs = []
    for candidate in everyone:
        entry, states = load(candidate.source, candidate.flags)[candidate.entry], candidate.states
        outputs = np.zeros(candidate.expected.shape, states.dtype)
        for x, u in zip(states, outputs, strict=True):
            entry(ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(u.ctypes.data))
        candidate.check(outputs)
        runs.append((entry, states.ctypes.data, states.strides[0], len(states)))
    return list(np.min([[timer(*run) for run in runs] for _ in range(ROUNDS)], axis=0))


def print_table(
    everyone: list[Candidate], columns: dict[str, list[float]], others: dict[str, list[int | None]]
) -> None:
    """Each of our figures is followed by its lead over the best rival."""
    titles = [*columns, *others]
    print(f"\n| | {' | '.join(titles)} |\n|---|{'---:|' * len(titles)}")
    for row, candidate in enumerate(everyone):
        cells = [
            f"{costs[row]:,.0f}"
            + (f" ({min(costs[: len(RIVALS)]) / costs[row]:.1f}×)" if candidate.program else "")
            for costs in columns.values()
        ]
        cells += [f"{each[row]:,}" if each[row] else "–" for each in others.values()]
        print(f"| {candidate.label} | {' | '.join(cells)} |")


def main() -> None:
    np.seterr(all="warn", under="ignore")  # emlearn makes these exceptions
    problem_file, network_file = sys.argv[1:] or [
        ROOT / f"examples/oscillator_a.{kind}" for kind in ("toml", "onnx")
    ]
    controller = Controller(readers.read_problem(problem_file), readers.read_network(network_file))
    for compiler in ("arm-none-eabi-gcc", "gcc", "clang"):
        print(subprocess.run([compiler, "--version"], capture_output=True, text=True).stdout.splitlines()[0])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        everyone, states = candidates(controller, folder)
        kept = tuple(map(len, everyone[-1].program.live_units))
        print(f"Hidden units: {controller.network.hidden}, of which {kept} are not proved dead.")
        for core in ("m4f", "m0"):
            print_cortex_m(everyone, core, folder)
        print_other_fpus(everyone[len(RIVALS)], folder)
        print_table(
            everyone, {f"{' '.join(host)}, ns": on_host(everyone, host, folder) for host in HOSTS}, {}
        )
    seconds = ReferenceMpc(controller.problem.design).solve_seconds(states)
    print(f"\nThe online QP (DAQP through CasADi, cold start): median {1e9 * np.nanmedian(seconds):,.0f} ns.")


if __name__ == "__main__":
    main()
