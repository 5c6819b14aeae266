"""Keeps NumPy's BLAS to one thread.

The matrices are small, so threads gain nothing. They wait for each other whenever a worker process has the other cores.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Holds for the block, and for every BLAS that is loaded by then."""
    with _libraries("scipy.linalg" in sys.modules).limit(limits=1):  # SciPy brings a BLAS of its own
        yield
