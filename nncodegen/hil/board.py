"""The bundled boards, as hil/boards.toml describes them."""

import tomllib
from dataclasses import dataclass
from functools import cache

from nncodegen.trusted.resources import data_folder


@dataclass(frozen=True)
class Board:
    name: str
    sources: list[str]
    linker_script: str
    emulator: list[str]
    emulator_package: str
    counts_per_instruction: float
    gcc_names: list[str]
    gcc_flags: list[str]
    clang_target: str
    zig_flags: list[str]
    core: str | None = None


@cache
def boards() -> dict[str, Board]:
    """Each by the name that `--target` takes."""
    tables = tomllib.loads((data_folder("hil") / "boards.toml").read_text(encoding="utf-8"))
    return {name: Board(name, **table) for name, table in tables.items()}
