"""The manual's commands run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import nncodegen
from nncodegen.readers import problem_from_dict

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def run(script, folder):
    """The closed loops of a build are cut short."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")} | {
        "PATH": path
    }
    script = re.sub(r"^nncodegen build ", "nncodegen build --evaluations 2000 ", script, flags=re.MULTILINE)
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readme(tmp_path):
    targets, usage = blocks("README.md", "sh")
    run(re.sub(r"^make ", "make --dry-run ", targets, flags=re.MULTILINE), ROOT)
    run(usage, tmp_path)
    assert "const int16_t x[]" in (tmp_path / "out" / "controller.h").read_text()
    assert (tmp_path / "out" / "training.json").is_file()


def test_the_tutorial(tmp_path, tool):
    """Its design step is optional for the reader, and slow, so the bundled network is used.

    Its image would need the same proof again, and the next test makes one, so that step is a dry run.
    """
    for name in ("arm-none-eabi-gcc", "qemu-system-arm", "make"):
        tool(name)
    page = "docs/tutorial.md"
    (tmp_path / "control.c").write_text(blocks(page, "c")[0])
    steps = [step for step in blocks(page, "sh") if not step.startswith("nncodegen train")]
    script = re.sub(r"^make ", "make --dry-run ", "".join(steps), flags=re.MULTILINE)
    printed = run(script + "cc -Wall -Werror -Iout -c control.c", tmp_path)
    assert tomllib.loads(blocks(page, "toml")[0]) == tomllib.loads((tmp_path / "dc_servo.toml").read_text())
    assert in_words(blocks(page, "text")[1]) in in_words(printed)
    assert "78.54" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "control_loop.elf" in printed


def in_words(text):
    return " ".join(re.sub(r"\d[\d.,]*", "", text).split())


def test_the_pytorch_tutorial(tmp_path, tool):
    """Its PyTorch step is optional for the reader, and PyTorch is no dependency, so the bundled network is used."""
    for name in ("arm-none-eabi-gcc", "qemu-system-arm", "make"):
        tool(name)
    (tmp_path / "control.c").write_text(blocks("docs/pytorch.md", "c")[0])
    run("".join(blocks("docs/pytorch.md", "sh")) + "cc -Wall -Werror -Iout -c control.c", tmp_path)
    assert (tmp_path / "samples.npz").is_file()
    assert (tmp_path / "build" / "control_loop.elf").is_file()


def test_the_problem_in_the_reference():
    assert problem_from_dict(tomllib.loads(blocks("docs/problem-file.md", "toml")[0])).name == "cart"


def test_the_problem_with_every_key_of_a_memory():
    assert nncodegen.train(tomllib.loads(blocks("docs/tracking.md", "toml")[0])).ok


@pytest.mark.parametrize("index", [0, 1])
def test_the_problems_with_an_uncertain_plant(index):
    assert nncodegen.train(tomllib.loads(blocks("docs/uncertain.md", "toml")[index])).certificate.uncertain


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_hand_built_loop_in_the_architecture(tmp_path, monkeypatch, tool):
    tool("cc")
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/architecture.md", "python")[0], {})
    assert (tmp_path / "out" / "late.c").is_file()
