"""Runs the tasks of a search on this machine's cores.

Threads start at once, but share Python's lock. So once they have been busy for a while, each hands its tasks to
a process. Those are plain subprocesses: `multiprocessing` would run the user's script again in each.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from queue import Empty, SimpleQueue
from typing import IO, Any, NamedTuple, Protocol, TypeAlias

from nncodegen.model.cutoff import CutOff, cut_off_at, cutoff_moment

WINDOW = 6
"""Tasks that are out at once. It is the same for up to four workers, and so is the result, to the last bit."""
BUSY_SECONDS = 0.25
"""The work after which processes are worth the time that they take to start."""
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Left alone, glibc returns each large array to the system and faults the next one in again.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(1 << 25), "MALLOC_TRIM_THRESHOLD_": str(1 << 28)}

Task: TypeAlias = Any
Outcome: TypeAlias = Any
"""Each kind of search has its own. Both must pickle."""
Examiner = Callable[[Task], Outcome]
"""A pure function, so that any process may run a task, and more than once."""


class Job:
    """An examiner, pickled once however many tasks take it along."""

    def __init__(self, examiner: Examiner) -> None:
        self.examiner = examiner

    @cached_property
    def pickled(self) -> bytes:
        """The examiner, as a worker receives it."""
        return pickle.dumps(self.examiner)


class Pending(NamedTuple):
    outcome: Callable[[], Outcome]
    cancel: Callable[[], object] = lambda: None


class Workers(Protocol):
    window: int

    def start(self, job: Job, task: Task, alone: bool) -> Pending:
        """`alone` says that no other task is out, so that handing this one over would only cost time."""


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def window_for(workers: int) -> int:
    """The tasks to have out at once, so that no worker waits."""
    return max(WINDOW, workers * 3 // 2)


@lru_cache(maxsize=2)
def unpickled(examiner: bytes) -> Examiner:
    """A worker keeps the last ones, since every task of a search brings the same."""
    found: Examiner = pickle.loads(examiner)  # from the process that started this one, never from a file
    return found


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def serve() -> None:
    """A worker process. It ends with its parent, which closes the pipe."""
    outcomes, sys.stdout = sys.stdout.buffer, sys.stderr
    _send(outcomes, "ready")
    while True:
        examiner, task, moment = pickle.load(sys.stdin.buffer)
        try:
            with cut_off_at(moment):
                outcome = unpickled(examiner)(task)
        except CutOff as late:
            outcome = late
        _send(outcomes, outcome)


class _Process:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=KEEP_MEMORY | os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # an interrupt is for the parent, which may still want results
        )
        assert self.process.stdin is not None and self.process.stdout is not None
        self.tasks, self.outcomes = self.process.stdin, self.process.stdout
        atexit.register(self.stop)

    def run(self, job: Job, task: Task) -> Outcome:
        _send(self.tasks, (job.pickled, task, cutoff_moment()))
        outcome: Outcome = pickle.load(self.outcomes)
        return outcome

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


class Cores:
    """This many workers on this machine. A task whose process is lost runs again here."""

    def __init__(self, count: int) -> None:
        self.count, self.window = count, window_for(count)
        self.threads = ThreadPoolExecutor(count)
        self.idle: SimpleQueue[_Process] = SimpleQueue()
        self.busy, self.wanted = 0.0, count if count > 1 else 0

    def start(self, job: Job, task: Task, alone: bool) -> Pending:
        """Hands the task to a thread, unless it is `alone`. Once the work has lasted, processes are hired."""
        while self.busy > BUSY_SECONDS and self.wanted:
            self.wanted -= 1
            threading.Thread(target=self._hire, daemon=True).start()
        if alone or self.count == 1:
            return Pending(lambda: self._run_here(job, task))
        future = self.threads.submit(self._run_until, cutoff_moment(), job, task)
        return Pending(future.result, future.cancel)

    def _hire(self) -> None:
        with suppress(OSError, EOFError, pickle.PickleError):
            process = _Process()
            pickle.load(process.outcomes)
            self.idle.put(process)

    def _run_until(self, moment: float, job: Job, task: Task) -> Outcome:
        with cut_off_at(moment):
            return self._run(job, task)

    def _run(self, job: Job, task: Task) -> Outcome:
        with suppress(Empty):
            process = self.idle.get_nowait()
            try:
                outcome = process.run(job, task)
            except Exception:  # whatever went wrong, running the task here either works or shows why
                process.stop()
            else:
                self.idle.put(process)
                if isinstance(outcome, CutOff):
                    raise outcome
                return outcome
        return self._run_here(job, task)

    def _run_here(self, job: Job, task: Task) -> Outcome:
        started = time.monotonic()
        outcome = job.examiner(task)
        self.busy += time.monotonic() - started
        return outcome


@cache
def local_workers(count: int, process: int) -> Cores:
    """Workers last from one search to the next. A forked process must not use its parent's."""
    return Cores(count)
