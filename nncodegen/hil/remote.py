"""A controller on a board, as a device of the harness."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.arithmetic import Program
from nncodegen.emit.convention import Answer, convention_of
from nncodegen.hil.protocol import Link, Request, Session
from nncodegen.model import Array
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.sources.binding import identity


class RemoteDevice:
    """Greets the board, and raises `LinkError` unless it holds this program."""

    def __init__(self, link: Link, program: Program) -> None:
        self._session, self._code = Session(link, identity(program)), convention_of(program)
        self._dtype = np.dtype(program.dtype).newbyteorder("<")

    def step(self, states: Stored) -> Answer:
        """The calls go in as few frames as the board has room for."""
        answer = np.dtype([("status", "u1"), ("u", self._dtype, (self._code.result_words,))])
        answers = self._for_each(Request.STEP, states, answer)
        return answers["u"].copy(), answers["status"].astype(np.int32)

    def in_region(self, states: Stored) -> NDArray[np.bool_]:
        """Code that has no region test accepts nothing."""
        return self._for_each(Request.IN_REGION, states, np.dtype("u1")).astype(np.bool_)

    def self_test(self) -> int:
        """Zero if the known answers come out on the board."""
        return int.from_bytes(self._session.ask(Request.SELF_TEST, b"", 4), "little", signed=True)

    def measure(self, states: Stored) -> tuple[Array | None, int | None]:
        """The counter's advance in one step at each state, and the deepest stack; None where unsupported."""
        answers = self._for_each(Request.MEASURE, states, np.dtype(("<u4", (2, 2)))).astype(np.float64)
        counts, stack = (answers[:, 0] - answers[:, 1]).T
        session = self._session
        return counts if session.counts_cycles else None, int(stack.max()) if session.measures_stack else None

    def _for_each(self, request: Request, states: Stored, answer: np.dtype[np.generic]) -> Stored:
        rows = np.ascontiguousarray(self._code.as_passed(states), self._dtype)
        count = max(1, self._session.capacity // (rows.shape[1] * rows.itemsize))
        batches = (rows[start : start + count] for start in range(0, len(rows), count))
        replies = (
            self._session.ask(request, batch.tobytes(), len(batch) * answer.itemsize) for batch in batches
        )
        return np.frombuffer(b"".join(replies), answer)
