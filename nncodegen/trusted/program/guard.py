"""The guard's constants, and its choice of a plan, bit for bit.

z is what the network reads, less the references and any preview. A *plan* is (u, θ, v): the input of this step, the
terms of a transient, and the equilibrium that it ends at. The first entries of v are references, and the *plain* plan
has θ = 0 and v at the target. With an observer, the *doubt* falls from one after a reset, as the estimate's first error
dies.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.floating import flushed
from nncodegen.trusted.program.layer import Stored, StoredLayer

SHARE_BITS = 20
"""A share of the way between two plans is below one by at least its last bit, and zero if it is less than that."""
WIDE_BITS, VALUE_BITS = 32, 30
"""In fixed point, the rows have weights of the first length, and values below two to the second."""
LARGEST_VALUE = 2.0**40
"""Of a row in floating point, so that no product of two values overflows."""
SWEEPS = 3
"""Over the rows, in each step that repairs a plan."""
RETREATS, RETREAT = 4, 7 / 8
"""An input outside a polytope keeps that share of its way from a safe one, up to so many times."""

Mask = NDArray[np.bool_]


class Chosen(NamedTuple):
    """For each call: the plan; whether it is the plain one; whether it has passed the rows; and if it has not, whether
    it is beyond what a safe plan can give."""

    plan: Stored
    is_plain: Mask
    has_passed: Mask
    is_alarming: Mask


@dataclass(frozen=True, eq=False)
class Guard:
    """A plan *passes* if each row's value is less than its limit in size. That is one, less `fade` times the doubt.

    Args:
        start: From z to the first plan. Its clamps are the ranges of every plan.
        law: From (z, θ, v) to the input with which that plan goes on.
        complete: From what the network reads, its input and the kept (θ, v) to the (θ, v) of the wanted plan.
        advance: From θ and any doubt to those of the next step.
        rows: From (z, u, θ, v) to the values. They share a scale, and are not clamped.
        alarm: For each row, a size that the value of no safe plan passes by more than `fade` times the doubt.
        repair: For each row, how the plan moves for each unit by which its value is too large.
        repair_shift: In fixed point, the bits after the point in `repair`.
        aim: The size beyond which a repair takes a value as too large.
        band: The age starts again when a watched word moves further than this from where it was at the last such start.
        patience: From this age on, the network is not asked. One more says that no safe plan is known.
        faces: For a polytope of inputs, from u to values that are below their upper clamps only inside it.
    """

    start: StoredLayer
    law: StoredLayer
    complete: StoredLayer
    advance: StoredLayer
    rows: StoredLayer
    alarm: Stored
    repair: Stored
    repair_shift: int
    aim: Stored
    band: Stored
    patience: int
    fade: Stored | None = None
    faces: StoredLayer | None = None

    @property
    def layers(self) -> dict[str, StoredLayer]:
        """Those in the program's own format."""
        found = {"start": self.start, "law": self.law, "complete": self.complete, "advance": self.advance}
        return found | ({"faces": self.faces} if self.faces else {})

    @property
    def is_fixed(self) -> bool:
        """Whether it works in fixed point."""
        return isinstance(self.rows, IntegerLayer)

    @property
    def terms(self) -> int:
        """The length of θ."""
        return len(self.advance.bias) - (self.fade is not None)

    @property
    def rests(self) -> int:
        """The length of v."""
        return len(self.complete.bias) - self.terms

    @property
    def one(self) -> Any:
        """As a row's value."""
        return self.alarm.dtype.type(1 / self.rows.scale[0])

    @property
    def doubt_bits(self) -> int:
        """In fixed point, those after the point."""
        return 1 - int(np.frexp(self.advance.scale[-1])[1])

    def _faded(self, doubt: Stored) -> Stored:
        """For each call and row."""
        if self.fade is None:
            return np.zeros((len(doubt), len(self.alarm)), self.alarm.dtype)
        return np.asarray(self.fade * doubt >> self.doubt_bits if self.is_fixed else self.fade * doubt)

    def _values(self, z: Stored, plan: Stored) -> Stored:
        return self.rows.unclamped(np.hstack([z, plan]))

    def _share(self, room: Stored, reach: Stored) -> Stored:
        """Premise: 0 < room ≤ reach. In fixed point the result counts last bits."""
        if self.is_fixed:
            return np.asarray(np.minimum((room << SHARE_BITS) // reach, (1 << SHARE_BITS) - 1))
        last, share = room.dtype.type(2.0**-SHARE_BITS), room / reach
        return np.asarray(np.where(share < last, 0 * last, np.minimum(share, 1 - last)))

    def mixed(self, kept: Stored, wanted: Stored, share: Stored) -> Stored:
        """Each entry lies between those of the two plans."""
        if self.is_fixed:
            moves = (wanted.astype(np.int64) - kept) * share[:, None]
            return np.asarray(kept + (moves + (1 << SHARE_BITS - 1) >> SHARE_BITS)).astype(kept.dtype)
        return flushed(kept + share[:, None] * (wanted - kept))

    def _ratio_test(self, kept: Stored, wanted: Stored, limit: Stored) -> tuple[Stored, Mask, Mask]:
        """For the values of two plans: the largest share that passes, whether any does, and whether all of it does.

        A row that the wanted plan fails allows at most room / reach, and one that the kept plan fails needs at least
        need / gain. Fractions are compared by their cross products, row by row.
        """
        fails_wanted, fails_kept = np.abs(wanted) >= limit, np.abs(kept) >= limit
        room, reach, gain = np.ones((3, len(kept)), kept.dtype)
        need, is_blocked = 0 * room, np.asarray((limit <= 0).any(axis=1))
        for i in np.flatnonzero((fails_wanted | fails_kept).any(axis=0)):
            a, c, edge = kept[:, i], wanted[:, i], limit[:, i]
            left, way = edge - np.where(c < 0, -a, a), np.where(c < 0, a - c, c - a)
            is_blocked |= fails_wanted[:, i] & (left <= 0)
            is_less = fails_wanted[:, i] & ~is_blocked & (left * reach < room * way)
            room, reach = np.where(is_less, left, room), np.where(is_less, way, reach)
            over, back = np.abs(a) - edge, np.where(a < 0, c - a, a - c)
            is_more = fails_kept[:, i] & ~is_blocked & (over * gain > need * back)
            need, gain = np.where(is_more, over, need), np.where(is_more, back, gain)
        share, is_whole = self._share(room, reach), np.asarray(~fails_wanted.any(axis=1))
        is_enough = share * gain >= (need << SHARE_BITS if self.is_fixed else need)
        return share, is_whole | (is_enough & ~is_blocked), is_whole

    def choose(
        self, z: Stored, doubt: Stored, plain: Stored, kept: Stored, wanted: Stored, is_due: Mask
    ) -> Chosen:
        """The plain plan if it is due and passes. Otherwise the plan nearest to the wanted one that passes, on the way
        from the kept one. Failing that, the kept one."""
        faded, old = self._faded(doubt), self._values(z, kept)
        limit = self.one - faded
        is_plain = np.asarray((np.abs(self._values(z, plain)) < limit).all(axis=1) & is_due)
        share, is_found, is_whole = self._ratio_test(old, self._values(z, wanted), limit)
        plan = np.where(is_whole[:, None], wanted, self.mixed(kept, wanted, share))
        plan = np.where(is_plain[:, None], plain, np.where(is_found[:, None], plan, kept))
        return Chosen(
            plan, is_plain, is_plain | is_found, np.asarray((np.abs(old) > self.alarm + faded).any(axis=1))
        )

    def repaired(self, z: Stored, plan: Stored, inputs: tuple[Stored, Stored]) -> Stored:
        """In each sweep, all rows that are beyond `aim` move the plan together. Nothing is proved of this but that the
        plan keeps its ranges, and its input those two ends."""
        lower, upper = (
            np.hstack([end, np.tile(ends[end.shape[1] :], (len(z), 1))])
            for end, ends in zip(inputs, (self.start.lower, self.start.upper), strict=True)
        )
        for _ in range(SWEEPS):
            values, moves = self._values(z, plan), np.zeros(plan.shape, self.repair.dtype)
            excess = values - np.clip(values, -self.aim, self.aim)
            for i in np.flatnonzero(excess.any(axis=0)):
                moves += excess[:, i, None] * self.repair[i]
            moved = plan - (moves >> self.repair_shift) if self.is_fixed else flushed(plan - moves)
            plan = np.clip(moved, lower, upper).astype(plan.dtype)
        return plan

    def is_inside(self, u: Stored) -> Mask:
        """Premise: there are `faces`."""
        assert self.faces is not None
        return np.asarray((self.faces(u) < self.faces.upper).all(axis=1))

    def retreated(self, u: Stored, safe: Stored) -> Stored:
        """Towards the safe input, until it is inside the polytope. It may still be outside."""
        share = np.full(len(u), RETREAT * 2**SHARE_BITS if self.is_fixed else RETREAT, self.alarm.dtype)
        for _ in range(RETREATS):
            u = np.where(self.is_inside(u)[:, None], u, self.mixed(safe, u, share))
        return u
