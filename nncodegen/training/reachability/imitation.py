"""Fits a law to the teacher, on the states that the teacher and the fitted laws visit."""

import numpy as np

from nncodegen.model import Array
from nncodegen.training.hinges.law import HingeLaw
from nncodegen.training.hinges.regression import Regression
from nncodegen.training.reachability.scaled_loop import ScaledLoop, visited
from nncodegen.training.reachability.settings import Imitating, Teaching


class Imitation(Regression):
    """Owns the samples, which every law of a design shares."""

    def __init__(self, loop: ScaledLoop) -> None:
        super().__init__(loop, loop.rng, np.zeros((0, len(loop.A))), np.zeros((0, len(loop.scale))))
        self.loop = loop
        self._add(loop.first_states, 2 * Imitating.NEW_SAMPLES)

    def _add(self, states: Array, count: int) -> None:
        states = states[self.loop.usage(states) < Teaching.LOST]
        states = states[self.rng.permutation(len(states))[:count]]
        kept = self.rng.permutation(len(self.states))[: Imitating.MOST_SAMPLES - len(states)]
        self.states = np.vstack([self.states[kept], states])
        self.inputs = np.vstack([self.inputs[kept], self.loop.taught(states)])
        is_near = self.loop.usage(self.states) > Imitating.NEAR_LIMIT
        self.weights = np.where(is_near, Imitating.NEAR_LIMIT_WEIGHT, 1.0)
        self.weights /= self.weights.sum()

    def visit(self, law: HingeLaw, hardest: Array) -> None:
        """Asks the teacher about the states to which this law leads, and more so about those soon after `hardest`."""
        loop = self.loop
        usual = loop.shaken_states(law, loop.starts(Imitating.RUNS))
        early = loop.runs(law, np.vstack([hardest, loop.starts(len(hardest))]), steps=Imitating.EARLY_STEPS)
        for states in (usual, visited(early)):
            self._add(states, Imitating.NEW_SAMPLES // 2)

    def candidates(self, law: HingeLaw) -> Array:
        """Planes through states that are missed, parallel to a limit of the teacher's plan or near a present hinge."""
        loop, rng, points = self.loop, self.rng, self.missed_states(law)
        usage = points @ loop.planes.T
        limits = loop.planes[(usage * rng.uniform(Imitating.LEAST_LUCK, 1, usage.shape)).argmax(axis=1)]
        others = np.vstack([law.planes[:, :-1], law.gain, loop.rows])
        others = others[rng.integers(len(others), size=len(points))]
        limits, others = (
            each / (np.linalg.norm(each, axis=1, keepdims=True) + 1e-12) for each in (limits, others)
        )
        turns = others * rng.normal(size=(len(points), 1)) * rng.choice(Imitating.TURNS, (len(points), 1))
        unchecked = HingeLaw.linear(loop).widened(self.planes_through((limits + turns) * loop.seen, points))
        return unchecked.moved(0 * unchecked.parameters).planes
