"""The scaled loop of a controller with a memory. Its starts include the states at which a reference changes."""

import numpy as np
import scipy

from nncodegen.model import Array, Problem
from nncodegen.mpc.constrained import SoftMpc
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.modes import Modes, spread_of
from nncodegen.mpc.start_runs import Mask
from nncodegen.mpc.switching import switching_states
from nncodegen.training.designed import require_stabilising
from nncodegen.training.reachability.scaled_loop import ScaledLoop, Unscaled
from nncodegen.training.reachability.settings import Moves, Teaching


class TrackingLoop(ScaledLoop):
    """y is the whole state, whitened. Its first coordinates are the features that the MPC depends on."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        super().__init__(problem, rng)
        self.ideal = loop = IdealLoop(problem)
        mpc, half, has_references = loop.mpc, Moves.NEEDED // 2, loop.tracking.references > 0
        self.scale, self.settled = np.maximum(-loop.low, loop.high), loop.tracking.delay
        self.low, self.high = loop.low / self.scale, loop.high / self.scale
        self.felt_origin = loop.felt_origin
        needed = np.vstack([loop.starts(half, rng), loop.retargeted(loop.rests(half, rng), rng)])
        self.needed = rng.permutation(needed if has_references else needed[:half])
        self._to_teacher, first = mpc.ahead @ loop.reads, self.needed[: 2 * Teaching.RUNS]
        values = np.einsum("bi,bi->b", first @ self._to_teacher.T @ mpc.lqr.P, first @ self._to_teacher.T)
        self.level = Moves.LEAST_COST * float(np.median(values)) or 1.0
        used = (np.abs(loop.limits @ loop.equilibria) @ loop.constant_range[1]).max(initial=0.0)
        self._margin = float(min(Teaching.MARGIN, (1 - used) / Moves.MARGINS_IN_ROOM))
        price = Teaching.SLACK_PRICE * max(float(values.max()), self.level)
        self.teacher = SoftMpc(
            mpc.design(with_rate_limits=False), self._margin, price, mpc.lqr, mpc.rate_rows
        )

        early = loop.run(self.teacher_law, first, Moves.SHAPE_STEPS)[..., : loop.parts.size]
        gain, planes = self.teacher.gain @ self._to_teacher, self.teacher.planes @ self._to_teacher
        self._find_quiet_set(early, gain)
        plain = Unscaled(
            loop.cost_to_go(gain), loop.stage, gain, loop.state_rows, loop.limits, planes, loop.felt
        )
        self._whiten(early.reshape(-1, loop.parts.size), plain)
        self._time_runs(first @ self.unshape.T, loop.plants)
        self.switches = self._switches() if has_references else self.needed[:0]
        states = self.shaken_states(self.taught, self.starts(2 * Teaching.RUNS)) @ self.shape.T
        self._whiten(states, plain)
        self.first_states = states @ self.unshape.T
        self.is_symmetric = loop.is_symmetric() and self._is_odd()

    def teacher_law(self, z: Array) -> Array:
        """From what the network reads to the deviation of the input, for runs of the `ideal` loop."""
        s = z @ self.ideal.mpc.ahead.T
        u = self.teacher(s)
        return np.where(np.isnan(u), s @ self.teacher.gain.T, u)

    def _find_quiet_set(self, runs: Array, gain: Array) -> None:
        """Where the linear law stands alone: an ellipsoid of the fast modes, about every equilibrium and slow mode."""
        loop, errors = self.ideal, self.problem.extension.errors
        closed, moving = loop.closed(gain), loop.moving
        require_stabilising(closed, "its equilibria")
        modes = Modes.of(closed, runs.reshape(-1, loop.parts.size) @ errors.T)
        self._fast = modes.fast @ errors
        usual = float(np.median(np.linalg.norm(runs @ self._fast.T, axis=2).max(axis=0))) or 1.0
        fast, slow = np.hsplit(moving @ np.linalg.inv(modes.rows), [len(modes.fast)])
        to_slow, resting = modes.slow @ moving.T, loop.equilibria[: loop.parts.size] * loop.constant_range[1]
        reach = np.abs(runs @ to_slow.T).max(initial=0.0)
        self._ranges = np.hstack([resting - slow @ to_slow @ resting, Moves.SLOW_MARGIN * reach * slow])
        on_inputs = gain / np.minimum(-loop.low, loop.high)[:, None]
        rows = np.vstack([loop.limits @ np.vstack([np.eye(len(moving)), gain]), on_inputs])
        if (rate := loop.tracking.rate) is not None:
            rows = np.vstack([rows, (gain - loop.previous) / np.abs(rate).min(axis=0)[:, None]])
        room = np.maximum(1 - np.abs(rows @ self._ranges).sum(axis=1), Moves.LEAST_ROOM)
        widest = float((room / np.linalg.norm(rows @ fast, axis=1).clip(1e-300)).min())
        radius = min(usual, Moves.QUIET * widest)
        self._quiet, self._arrived = fast * radius, min(radius, Moves.ARRIVED * usual)

    def _whiten(self, states: Array, plain: Unscaled) -> None:
        loop, scale, size = self.ideal, self.scale, self.ideal.parts.size
        features, sizes = loop.features() @ loop.reads, np.sqrt((states**2).mean(axis=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        rest = np.eye(size)[np.sort(scipy.linalg.qr(features * sizes, pivoting=True)[2][len(features) :])]
        basis = np.vstack([features, rest])
        unshape = np.linalg.solve(spread_of(states @ basis.T), basis)
        self._scale(shape := np.linalg.inv(unshape), unshape, plain)
        self.seen = (np.arange(size) < len(features)).astype(np.float64)
        self.from_reads = unshape @ np.linalg.pinv(loop.reads)
        self.A, self.B = unshape @ loop.A @ shape, unshape @ loop.B * scale
        self.quiet, self._wide = unshape @ self._quiet, unshape @ self._ranges
        self.previous = None if loop.tracking.rate is None else loop.previous @ shape / scale[:, None]

    def _switches(self) -> Array:
        """States of the teacher's runs, with new references, from which it keeps the limits."""
        loop, law, rng = self.ideal, self.teacher_law, self.rng
        states = switching_states(loop, law, self.steps, Moves.SWITCHING_RUNS, 1.0, rng, Teaching.SHAKE)
        states = states[self.is_under_way(states @ self.unshape.T)]
        states = loop.retargeted(rng.permutation(states)[: Moves.MOST_SWITCHES], rng)
        if not (len(loop.limits) and len(states)):
            return states
        runs = loop.run(law, states, min(self.steps, 2 * self.problem.horizon) + self.settled)
        most = max(Moves.KEPT_USAGE, 1 - self._margin / 2)
        return np.asarray(states[loop.usage(runs, self.settled) <= most])

    def starts(self, count: int) -> Array:
        """Resets, steps from rest, and changes of the reference in mid-move."""
        switches = int(Moves.SWITCH_SHARE * count) if len(self.switches) else 0
        pools = (self.needed, count - switches), (self.switches, switches)
        return np.asarray(np.vstack([self.rng.choice(*pool) for pool in pools if pool[1]]) @ self.unshape.T)

    def near(self, y: Array, spread: float) -> Array:
        """The limits can be kept from any state between two from which they can."""
        shares = Moves.NEIGHBOURHOOD * spread * self.rng.random((len(y), 1))
        return np.asarray(y + shares * (self.rng.permutation(self.starts(len(y))) - y))

    def bounds(self, y: Array) -> tuple[Array, Array]:
        """Also within any rate limit."""
        if self.previous is None:
            return self.low, self.high
        low, high = self.ideal.bounds(y @ self.previous.T * self.scale)
        return low / self.scale, high / self.scale

    def quiet_reach(self, weights: Array) -> Array:
        """That set lies about every equilibrium."""
        return np.asarray(super().quiet_reach(weights) + np.abs(weights @ self._wide).sum(axis=1))

    def is_under_way(self, y: Array) -> Mask:
        """By the fast modes alone."""
        return np.asarray(np.linalg.norm(y @ (self._fast @ self.shape).T, axis=1) > self._arrived)

    def disturbances(self, count: int) -> Array:
        """The sensors' noise also moves the observer's state."""
        loop, signs = self.ideal, self.ideal.signs(count, self.rng)
        if signs is None:
            return np.zeros((2, count, len(self.A)))
        noise, drift = loop.disturbances(signs)
        return np.array([drift @ self.unshape.T, noise @ (self.from_reads @ loop.noise_to_reads).T])

    def _reads(self, y: Array) -> Array:
        return np.asarray(y @ (self.ideal.reads @ self.shape).T)

    def taught(self, y: Array) -> Array:
        """Within the limits of the input and of its rate."""
        return np.asarray(np.clip(self.teacher_law(self._reads(y)) / self.scale, *self.bounds(y)))

    def network_inputs(self, y: Array) -> Array:
        """The state or its estimate, the remembered inputs and the references."""
        return np.asarray(self.problem.loop.x_eq + self._reads(y))
