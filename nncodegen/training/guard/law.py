"""A law behind a guard, and the coordinates in which it is tuned."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array, Layer, Network
from nncodegen.mpc.guard import RealGuard
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.modes import spread_of
from nncodegen.training.guard.settings import Descent, Searching
from nncodegen.training.hinges.law import Coordinates, HingeLaw
from nncodegen.training.hinges.regression import Regression
from nncodegen.training.weights import Shape
from nncodegen.verify.query import Budget


def rounded_spread(samples: Array) -> Array:
    """As `spread_of`, with no direction much thinner than its signals' own sizes."""
    sizes = np.sqrt((samples**2).sum(axis=0))
    sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0)
    return spread_of(np.vstack([samples, np.diag(Descent.ROUNDNESS * sizes)]))


class SampledMoves(Coordinates):
    """Samples of the network's inputs z and of u, on moves that take about `move_steps`. y is z, whitened over them."""

    def __init__(
        self, loop: IdealLoop, z: Array, u: Array, move_steps: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.loop, self.rng, self.move_steps = loop.problem, loop, rng, move_steps
        self.z, self.u, self.scale, self.shape = z, u, np.maximum(-loop.low, loop.high), rounded_spread(z)
        self.from_reads = self.unshape = np.asarray(np.linalg.inv(self.shape), np.float64)
        self.y, self.low, self.high = z @ self.unshape.T, loop.low / self.scale, loop.high / self.scale
        self.gain = loop.mpc.gain @ self.shape / self.scale[:, None]
        self.seen, self.quiet = np.ones(z.shape[1]), np.zeros((z.shape[1], 0))
        self.is_symmetric = loop.is_symmetric()


@dataclass(frozen=True, eq=False)
class Guarded:
    """Called with z, it gives the input that the network asks the guard for."""

    moves: SampledMoves
    hinges: HingeLaw
    guard: RealGuard

    def __call__(self, z: Array) -> Array:
        return np.asarray(self.hinges(z @ self.moves.unshape.T) * self.moves.scale)

    def network(self) -> Network:
        """With each neuron scaled to its range on the samples."""
        return self.hinges.network(self.moves.y)

    def widened(self, count: int) -> "Guarded":
        """With so many more hinges of no effect yet. Each lies across a row of the guard, or across the law."""
        moves, rng, plans, n = self.moves, self.moves.rng, self.guard.plans, len(self.moves.shape)
        on_known, on_plan = np.hsplit(self.guard.rows, [plans.known])
        rows = np.pad(on_known, ((0, 0), (0, n - plans.known))) + on_plan @ plans.plain
        normals = np.vstack([rows @ moves.shape, self.hinges.gain])
        normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
        normals = rng.choice(normals, count) * rng.choice([-1, 1], (count, 1))
        normals += Searching.TURN * rng.normal(size=normals.shape) / np.sqrt(n)
        heights = np.abs(moves.y @ normals.T).std(axis=0) * rng.uniform(0.0, Searching.FARTHEST_HINGE, count)
        return replace(self, hinges=self.hinges.widened(np.column_stack([normals, -heights])))

    def folded(self, kept: int, widths: Shape, budget: Budget) -> "Guarded":
        """With its first `kept` hinges, and further layers of these widths that are fitted to do the others' work."""
        moves, first = self.moves, replace(self.hinges, table=self.hinges.table[:kept])
        fit = Regression(moves, moves.rng, moves.y, np.clip(self.hinges(moves.y), moves.low, moves.high))
        return replace(self, hinges=fit.deepened(first, widths, budget))


def linear_network(loop: IdealLoop) -> Network:
    """The LQR law. Its units are on for all inputs within their limits."""
    gain, lift, center = loop.mpc.gain, 2 * (loop.high - loop.low), loop.problem.loop.x_eq
    return Network((Layer(gain, lift - gain @ center), Layer(np.eye(len(gain)), loop.u_eq - lift)))
