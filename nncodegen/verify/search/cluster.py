"""Runs the tasks of a search on a Dask cluster."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits

from nncodegen.model import InputError
from nncodegen.verify.search.checkpoint import source_digest
from nncodegen.verify.search.workers import (
    KEEP_MEMORY,
    ONE_THREAD,
    Job,
    Outcome,
    Pending,
    Task,
    unpickled,
    window_for,
)

LOCAL = "local"
CONNECT_SECONDS = 10
"""After these, a scheduler counts as absent."""
PATIENCE_SECONDS = 20.0
"""A task that is not back by then runs here: its worker may be gone without a word."""


def _examine(digest: str, examiner: bytes, task: Task) -> Outcome:
    if digest != source_digest():  # a worker that joined later
        raise RuntimeError("this worker has another version of nncodegen")
    return unpickled(examiner)(task)


def _prepare() -> str:
    threadpool_limits(1)
    return source_digest()


class Cluster:
    """Dask gives a lost worker's tasks to the others. Any that it cannot finish run here, so no cell is lost."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.window = window_for(sum(client.nthreads().values()))
        self.last_worked = True

    def start(self, job: Job, task: Task, alone: bool) -> Pending:
        """Submits the task. It runs here if it is `alone`, or if the cluster fails."""
        here = Pending(lambda: job.examiner(task))
        if alone or self.client.status != "running":
            return here
        try:
            future = self.client.submit(_examine, source_digest(), job.pickled, task, pure=False)
        except Exception:  # the scheduler is gone
            return here

        def outcome() -> Outcome:
            # After a failure, wait for nothing until the cluster shows that it works again.
            with suppress(Exception, CancelledError):
                if self.last_worked or future.done():
                    found: Outcome = future.result(PATIENCE_SECONDS)
                    self.last_worked = True
                    return found
            self.last_worked = False
            return here.outcome()

        return Pending(outcome, future.release)


@contextmanager
def cluster(where: Any, count: int) -> Iterator[Cluster]:
    """The cluster at a scheduler's address or of a `distributed.Client`, or a "local" one of `count` workers."""
    try:
        import dask
        from distributed import Client, LocalCluster
        from distributed.comm import resolve_address
    except ImportError:
        raise InputError("dask", "it is not installed: run `pip install 'dask[distributed]'`") from None
    with ExitStack() as stack:
        if where == LOCAL:
            options = {"dashboard_address": None, "silence_logs": logging.ERROR}
            with dask.config.set({"distributed.nanny.pre-spawn-environ": KEEP_MEMORY | ONE_THREAD}):
                local = stack.enter_context(LocalCluster(n_workers=count, threads_per_worker=1, **options))
            where = local.scheduler_address
        try:
            client = where
            if not isinstance(where, Client):
                # A client would fail less cleanly.
                resolve_address(getattr(where, "scheduler_address", where))
                client = stack.enter_context(Client(where, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError("dask", f"no scheduler answers at {where!r} ({error})") from None
        try:
            digests = client.run(_prepare)
        except Exception as error:
            raise InputError("dask", f"nncodegen must be installed on every worker ({error})") from None
        for address, digest in digests.items():
            if digest != source_digest():
                raise InputError("dask", f"the worker at {address} has another version of nncodegen")
        yield Cluster(client)
