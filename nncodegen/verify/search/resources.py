"""Where searches run, and where they keep their progress. It applies to every search in a `with` block."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nncodegen.model import InputError
from nncodegen.model.keywords import with_typed_arguments
from nncodegen.verify.search.checkpoint import prepared_folder
from nncodegen.verify.search.cluster import cluster
from nncodegen.verify.search.workers import Workers, cores, local_workers


@dataclass(frozen=True)
class Resources:
    workers: Workers
    checkpoint: Path | None = None


_CHOSEN: ContextVar[Resources | None] = ContextVar("resources", default=None)


def current() -> Resources:
    """Those of the innermost `computing` block, or else all cores and no checkpoint."""
    return _CHOSEN.get() or Resources(local_workers(cores(), os.getpid()))


@with_typed_arguments
@contextmanager
def computing(
    jobs: int | None = None, dask: Any = None, checkpoint: str | os.PathLike[str] | None = None
) -> Iterator[None]:
    """Chooses the resources of every proof in the block. What is not given stays as it was.

    Args:
        jobs: How many cores of this machine to use; by default all.
        dask: A Dask scheduler's address, a `distributed.Client`, or "local" for a cluster of `jobs` workers.
        checkpoint: A folder in which searches save their progress, and from which they resume.
    """
    if jobs is not None and not 1 <= jobs <= 1024:
        raise InputError("jobs", f"it must be a whole number from 1 to 1024, not {jobs}")
    chosen = current()
    if checkpoint is not None:
        chosen = replace(chosen, checkpoint=prepared_folder(Path(checkpoint)))
    with ExitStack() as stack:
        if dask is not None:
            chosen = replace(chosen, workers=stack.enter_context(cluster(dask, jobs or cores())))
        elif jobs is not None:
            chosen = replace(chosen, workers=local_workers(jobs, os.getpid()))
        stack.callback(_CHOSEN.reset, _CHOSEN.set(chosen))
        yield
