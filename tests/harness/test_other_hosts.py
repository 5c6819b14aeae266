"""The harness and the search kernel on Windows, as far as a cross compiler shows it, and with no compiler but Zig's."""

import re
import subprocess
from pathlib import Path

import pytest
from built_folders import generated
from generated_c import WARNINGS, stand_in_certificate
from small_controllers import small_program

import nncodegen
from nncodegen.emit import emit_c
from nncodegen.harness.compiler import split_words
from nncodegen.harness.host import build_library

KERNEL_SOURCES = ("kernel.h", "active_set.c", "lagrangian.c", "box.c", "simplex.c", "guarded.c")
KERNEL = Path(__file__).parents[2] / "kernel"
MINGW = "x86_64-w64-mingw32"


def test_the_driver_links_with_mingw_and_needs_only_windows_itself(tool, tmp_path):
    program = small_program("float32")
    sources, compiler = emit_c(program, stand_in_certificate(program)), [tool(f"{MINGW}-gcc")]
    library = build_library(program, sources, compiler, ["-O2", *WARNINGS], tmp_path, for_windows=True)
    told = subprocess.check_output([tool(f"{MINGW}-objdump"), "-p", library], text=True)
    assert set(re.findall(r"DLL Name: (\S+)", told)) == {"KERNEL32.dll", "msvcrt.dll"}
    assert set(re.findall(r"nncodegen_driver_(\w+)", told)) == {"step", "in_region", "self_test", "time"}


def test_the_kernel_links_with_mingw_and_uses_nothing_that_msvc_lacks(tool, tmp_path):
    text = "#include <stdint.h>\n" + "".join((KERNEL / name).read_text() for name in KERNEL_SOURCES)
    (tmp_path / "kernel.c").write_text(text)
    flags = ["-std=c99", "-Wall", "-Wpedantic", "-Wvla", "-Werror", "-Drestrict=@", "-shared"]
    subprocess.run([tool(f"{MINGW}-gcc"), *flags, "kernel.c", "-o", "kernel.dll"], cwd=tmp_path, check=True)


def test_a_backslash_is_part_of_a_path_on_windows():
    text = r"""-IC:\new\dir "C:\Program Files\a" -DX=#1"""
    assert split_words(text, is_windows=True) == [r"-IC:\new\dir", r"C:\Program Files\a", "-DX=#1"]
    assert split_words(r"a\ b 'c d'", is_windows=False) == ["a b", "c d"]


def test_zig_runs_the_harness_where_there_is_no_other_compiler(monkeypatch, tmp_path):
    pytest.importorskip("ziglang")
    folder = generated()
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    record = nncodegen.simulate(folder, evaluations=200)
    assert record.passed and record.compiler.endswith("(zig cc)")
