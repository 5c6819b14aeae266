"""The CFFI recipe for the search kernel. setup.py runs it at install."""

import sys
from pathlib import Path

from cffi import FFI

HERE = Path(__file__).parent
# The kernel only proposes, so the compiler may reorder its sums. -ffast-math itself would also change the
# floating-point mode of the whole process.
FLAGS = ["-O3", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-fno-math-errno"]
SOURCES = ("kernel.h", "active_set.c", "lagrangian.c", "box.c", "simplex.c", "guarded.c")

builder = FFI()
builder.cdef((HERE / "kernel.h").read_text())
builder.set_source(
    "nncodegen.numerics._kernel",
    "#include <stdint.h>\n" + "".join((HERE / name).read_text() for name in SOURCES),
    extra_compile_args=[] if sys.platform == "win32" else FLAGS,
)
