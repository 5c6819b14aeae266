"""The user's choice of where to run the code, checked before any long work."""

from collections.abc import Mapping
from dataclasses import dataclass

from nncodegen.arithmetic import Program
from nncodegen.certify.certificate import Certificate
from nncodegen.harness import HostDevice, HostRecord, run_on_host
from nncodegen.harness.compiler import host_compiler
from nncodegen.hil import Toolchain, boards, find_emulator, find_toolchain
from nncodegen.model import InputError
from nncodegen.pipeline.arguments import Flags, flags_of, one_of
from nncodegen.verify.query import Budget

HOST_EVALUATIONS, BOARD_EVALUATIONS = 100_000, 2_000


def check_counts(evaluations: int | None, seed: int) -> None:
    if evaluations is not None and evaluations < 1:
        raise InputError("evaluations", f"it must be at least 1, not {evaluations}")
    if seed < 0:
        raise InputError("seed", f"it must be zero or more, not {seed}")


@dataclass(frozen=True)
class Host:
    compiler: str | None
    flags: list[str] | None

    @staticmethod
    def chosen(cc: str | None, cflags: Flags | None) -> "Host":
        host_compiler(cc)
        return Host(cc, flags_of("cflags", cflags))

    def run(
        self,
        sources: Mapping[str, str],
        program: Program,
        certificate: Certificate,
        evaluations: int | None,
        seed: int,
        budget: Budget,
    ) -> HostRecord:
        budget.named("compiling")
        device = HostDevice(program, sources, self.compiler, self.flags)
        return run_on_host(device, program, certificate, evaluations or HOST_EVALUATIONS, seed, budget)


def emulated_target(target: str | None, cc: str | None, cflags: Flags | None) -> Toolchain | None:
    """The toolchain for a target whose emulator is installed; None if no target is asked for."""
    if target is None:
        if cc is not None or cflags is not None:
            raise InputError("target", "a target's compiler or flags need --target")
        return None
    board = boards()[one_of("target", target, boards())]
    find_emulator(board)
    return find_toolchain(board, cc, flags_of("target cflags", cflags))
