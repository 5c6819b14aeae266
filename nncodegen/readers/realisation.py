"""From transfer functions with dead times to one minimal, well scaled model in discrete time."""

from typing import NamedTuple

import numpy as np
import scipy

from nncodegen.model import Array
from nncodegen.readers.plant import exponential

NEEDLESS = 1e-10
"""A state is dropped if its Hankel singular value is below this share of the largest."""
INDEPENDENT = 1e-7
"""A row adds a direction if this share of it is left beside those before."""
SLOWEST_DECAY = 1e-4
"""The Gramians discount each step so that every mode falls by at least this share, since they would not exist for an
integrator."""
DOUBLINGS = 20
"""They sum 2 to this power of steps, after which the slowest mode has died."""


class Channel(NamedTuple):
    """num / den from one input to one output. It acts `steps` whole periods late, and then `share` of one more."""

    output: int
    input: int
    num: Array
    den: Array
    steps: int
    share: float

    @property
    def reach(self) -> int:
        """The age of the oldest input that it reads."""
        return self.steps + (self.share > 0)


class Model(NamedTuple):
    """x⁺ = Ax + Bu and y = Cx + Du."""

    A: Array
    B: Array
    C: Array
    D: Array


def _companion(num: Array, den: Array) -> Model:
    """Of one proper channel, balanced."""
    order = len(den) - 1
    num, den = np.pad(num, (order + 1 - len(num), 0)) / den[0], den / den[0]
    A, B, C = np.eye(order, k=-1), np.eye(order, 1), (num - num[0] * den)[None, 1:]
    if order:
        A[0] = -den[1:]
        scale = scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]
        return Model(A * scale / scale[:, None], B / scale[:, None], C * scale, num[None, :1])
    return Model(A, B, C, num[None, :1])


def _sampled(channel: Channel, dt: float | None) -> Model:
    """Its two inputs are those of `steps` periods ago and of one more. `dt` is None if it is discrete already.

    Under a zero-order hold, the older input acts for the first `share` of a period, and the newer for the rest.
    """
    if dt is None:
        A, B, C, D = _companion(channel.num, channel.den)
        return Model(A, np.pad(B, ((0, 0), (0, 1))), C, np.pad(D, ((0, 0), (0, 1))))
    in_periods = (
        each * dt ** np.arange(len(channel.den))[-len(each) :] for each in (channel.num, channel.den)
    )
    A, B, C, D = _companion(*in_periods)
    joint = np.pad(np.hstack([A, B]), ((0, 1), (0, 0)))
    whole, late = (exponential(joint * share)[:-1] for share in (1.0, 1 - channel.share))
    inputs = np.column_stack([late[:, -1], whole[:, -1] - late[:, -1]])
    return Model(whole[:, :-1], inputs, C, D * [channel.share == 0, channel.share > 0])


def unreduced_states(channels: list[Channel]) -> int:
    """Each channel has its own, and each input one line of its past values."""
    lines = {
        each.input: max(other.reach for other in channels if other.input == each.input) for each in channels
    }
    return sum(len(each.den) - 1 for each in channels) + sum(lines.values())


def _joined(channels: list[Channel], outputs: int, inputs: int, dt: float | None) -> Model:
    size = unreduced_states(channels)
    step, read, identity = (
        np.zeros((size, size + inputs)),
        np.zeros((outputs, size + inputs)),
        np.eye(size + inputs),
    )
    ages, used = list[Array](), 0
    for place in range(inputs):
        count = max((each.reach for each in channels if each.input == place), default=0)
        ages.append(np.vstack([identity[size + place], identity[used : used + count], 0 * identity[0]]))
        step[used : used + count], used = ages[-1][:count], used + count
    for channel in channels:
        (A, B, C, D), acting = _sampled(channel, dt), ages[channel.input][channel.steps :][:2]
        own = identity[used : used + len(A)]
        step[used : used + len(A)], used = A @ own + B @ acting, used + len(A)
        read[channel.output] += (C @ own + D @ acting)[0]
    return Model(step[:, :size], step[:, size:], read[:, :size], read[:, size:])


def _gramian_factor(A: Array, B: Array) -> Array:
    """F with F Fᵀ = Σ AᵏB (AᵏB)ᵀ. The sum itself would lose half of the digits."""
    for _ in range(DOUBLINGS):
        B, A = np.asarray(np.linalg.qr(np.hstack([B, A @ B]).T).R.T, np.float64), A @ A
    return np.asarray(B)


def _ladder(A: Array, C: Array) -> Array:
    """Orthonormal rows, by Gram and Schmidt's method on those of C, CA, CA² and so on. That makes them unique."""
    found, waiting = np.zeros((0, len(A))), [*C]
    while len(found) < len(A):
        row = left = waiting.pop(0) if waiting else np.linalg.svd(found)[2][-1]
        for _ in range(2):
            left = left - found.T @ (found @ left)
        if (length := np.linalg.norm(left)) > INDEPENDENT * np.linalg.norm(row):
            found = np.vstack([found, left / length])
            waiting.append(found[-1] @ A)
    return found


def _sizes(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


def realised(channels: list[Channel], outputs: int, inputs: int, dt: float | None) -> Model:
    """White noise on the inputs moves all its states alike and independently, which suits fixed point.

    Its first states are the outputs, made independent, and each later one is what the next step adds to those. So the
    same channels give the same model on every machine, up to rounding.
    """
    A, B, C, D = _joined(channels, outputs, inputs, dt)
    if not len(A):
        return Model(A, B, C, D)
    slowed = A / max(1.0, np.abs(np.linalg.eigvals(A)).max() / (1 - SLOWEST_DECAY))
    moved = [_gramian_factor(slowed, column[:, None]) for column in B.T]
    gains = np.array([np.linalg.norm(C @ each, axis=1) for each in moved]).T
    by_output = _sizes(gains.max(axis=1, keepdims=True))
    by_input = _sizes((gains / by_output).max(axis=0))
    reached, seen = _gramian_factor(slowed, B / by_input), _gramian_factor(slowed.T, (C / by_output).T).T
    left, values, right = np.linalg.svd(seen @ reached)
    count = int(np.count_nonzero(values > NEEDLESS * values[0]))
    into, out_of = (left[:, :count] / values[:count]).T @ seen, reached @ right[:count].T
    turn = _ladder(into @ A @ out_of, C @ out_of)
    into, out_of = turn @ into, out_of @ turn.T
    A, B, C = into @ A @ out_of, into @ B / by_input, C @ out_of / by_output
    A, B, C = (each * (np.abs(each) > NEEDLESS / 1000) for each in (A, B, C))
    return Model(A, B * by_input, C * by_output, D)
