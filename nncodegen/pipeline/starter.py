"""Writes a first problem and its network."""

import os
import re
import shlex
import tomllib
from pathlib import Path

from nncodegen.completion.problem import problem_from_dict
from nncodegen.model import InputError
from nncodegen.options.arguments import PathName, one_of
from nncodegen.pipeline.verb import verb
from nncodegen.trusted.resources import data_folder
from nncodegen.trusted.templating import render


def _starter(path: Path) -> dict[Path, bytes]:
    """A commented problem, and the network of the example that has the same figures."""
    network_path = path.with_suffix(".onnx")
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    name = name if name[:1].isalpha() else "controller"
    command = shlex.join(["nncodegen", "build", path.name, "--network", network_path.name, "-o", "out"])
    text = render("starter/problem.toml.j2", name=name, command=" ".join(command.splitlines()))
    try:
        problem_from_dict(tomllib.loads(text))
    except InputError:  # the name is reserved, or too long
        text = text.replace(f'name = "{name}"', 'name = "controller"', 1)
    return {path: text.encode(), network_path: (data_folder("examples") / "cart.onnx").read_bytes()}


def _example(name: str, path: Path) -> dict[Path, bytes]:
    original = data_folder("examples") / name
    suffixes = [suffix for suffix in (".toml", ".onnx") if original.with_suffix(suffix).exists()]
    return {path.with_suffix(suffix): original.with_suffix(suffix).read_bytes() for suffix in suffixes}


@verb
def init(path: PathName = ".", *, example: str | None = None) -> list[Path]:
    """Writes a commented problem that builds as it stands, and a network for it. It replaces no file.

    Args:
        path: A folder, or the problem file itself if it ends in .toml.
        example: Copy the bundled example of this name instead, such as "oscillator_a".

    Returns:
        The problem file and then the network file, unless the example has none.
    """
    if example is not None:
        one_of("example", example, sorted(file.stem for file in data_folder("examples").glob("*.toml")))
    given = Path(path)
    problem = given if given.suffix == ".toml" else given / f"{example or 'controller'}.toml"
    files = _starter(problem) if example is None else _example(example, problem)
    for file in files:
        if os.path.lexists(file):
            raise InputError("", "it exists, and `init` replaces no file", str(file))
    written: list[Path] = []
    try:
        problem.parent.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            with file.open("xb") as stream:
                written.append(file)
                stream.write(content)
    except OSError as error:
        for file in written:
            file.unlink()
        raise InputError("", f"it could not be written ({error.strerror})", str(problem)) from None
    return written
