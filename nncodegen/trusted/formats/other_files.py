"""What else lies in an output folder. Firmware has that folder and firmware/ on its include path."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath

OUR_FOLDERS = ("firmware", "rtl", "zephyr")
_INCLUDED_FROM = ("", "firmware")

_LIBRARY_HEADER = re.compile(
    r"(_.*|std.*|.*intrin.*|arm_.*|riscv_.*|features.*|newlib.*|picolibc.*|(vc|co|u)?(runtime|re?crt|crt).*|yvals.*"
    r"|ycheck|dlib_.*|assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|string"
    r"|strings|tgmath|threads|time|uchar|wchar|wctype|alloca|endian|unistd|syslimits|mm_malloc|malloc|sal|vadefs)\.h"
)
"""The headers of the C standard, and those that compilers and C libraries include from them."""
_LIBRARY_FOLDER = re.compile(r"sys|bits|gnu|machine|asm.*|linux|avr|arch|xtensa|sdks|secure|_types")


def files_in(folder: Path) -> Iterator[str]:
    """Every entry. A folder that is not ours is one entry, whose name ends in a slash."""
    for entry in sorted(folder.iterdir()):
        is_ours = entry.name in OUR_FOLDERS and entry.is_dir()
        for path in sorted(entry.iterdir()) if is_ours else [entry]:
            yield path.relative_to(folder).as_posix() + "/" * path.is_dir()


def stand_ins(folder: Path, sources: Collection[str]) -> dict[str, str]:
    """The files that a compiler may read in place of a header, each with the cause. Some systems ignore case.

    Args:
        sources: The controller's own files. The two that bind it for firmware need not be named.
    """
    ours = {*sources, "firmware/nncodegen_controller.h", "firmware/nncodegen_controller.c"}
    headers = {PurePosixPath(name).name.lower() for name in ours if name.endswith(".h")}
    found = {}
    for name in files_in(folder) if folder.is_dir() else ():
        parent, _, last = name.lower().rstrip("/").rpartition("/")
        if name in ours or parent not in _INCLUDED_FROM:
            continue
        is_library_folder = _LIBRARY_FOLDER.fullmatch(last) and any((folder / name).rglob("*.[hH]"))
        if _LIBRARY_HEADER.fullmatch(last) or is_library_folder:
            found[name] = "a build would take it for a header of the C library; remove it"
        elif last in headers or last.endswith((".gch", ".pch")):
            found[name] = "a build may take it in place of a certified header; remove it"
    return found
