"""Finds and runs C compilers."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

SECONDS_ALLOWED = 600
SOURCE_SUFFIXES = (".c", ".S")


class ToolError(RuntimeError):
    """A program or package that the job needs is missing, or refused its input."""


class CompileError(ToolError):
    """The compiler ran and refused the sources or the flags."""


def command_of(text: str) -> list[str] | None:
    """A compiler as the user names it (a path, or a command with arguments); None if it is not there."""
    if shutil.which(text):
        return [os.path.abspath(text) if os.sep in text else text]  # noqa: PTH100 (a symlink's name matters)
    try:
        words = shlex.split(text)
    except ValueError:
        return None
    return words if words and shutil.which(words[0]) else None


def host_compiler(choice: str | None = None) -> list[str]:
    """The command of the compiler chosen, or else of $CC, or else the first of cc, gcc and clang."""
    choice = choice or os.environ.get("CC")
    for name in [choice] if choice else ["cc", "gcc", "clang"]:
        if command := command_of(name):
            return command
    missing = f"the C compiler {choice!r} was not found" if choice else "no C compiler was found"
    raise ToolError(
        f"{missing}. Install gcc or clang, or name one with --cc or $CC. "
        "`nncodegen generate` writes the sources without running them."
    )


def run_compiler(command: Sequence[str], folder: Path | None = None) -> str:
    """Runs a compiler in a folder and returns what it printed."""
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=SECONDS_ALLOWED,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ToolError(f"{command[0]} could not be run: {error}") from None
    if done.returncode:
        lines = (done.stderr + done.stdout).strip().splitlines()
        raise CompileError("\n".join([f"`{shlex.join(command)}` failed:", *lines[:20]]))
    return done.stdout


def version_of(compiler: Sequence[str]) -> str:
    return run_compiler([*compiler, "--version"]).partition("\n")[0].strip()


def write_sources(sources: Mapping[str, str], folder: Path) -> list[str]:
    """Puts the files in a folder, and returns the names of those to compile."""
    for name, text in sources.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return [name for name in sources if name.endswith(SOURCE_SUFFIXES)]
