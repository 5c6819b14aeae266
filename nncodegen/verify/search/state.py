"""The whole state of one search, between two of its steps."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nncodegen.model import Array
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.checkpoint import Reader
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.examining import Examiner, Outcome, Task
from nncodegen.verify.search.frontier import Frontier
from nncodegen.verify.search.goal import Goal, Maxima
from nncodegen.verify.search.recording import Notes, Transcript

BATCH = 256
"""Ordinary cells in one task: enough that NumPy's overhead for each call does not count."""
ORDINARY_CELL = 2500
"""The terms in an ordinary cell's largest form. Larger cells go in smaller batches, and use more of a budget."""
MOST_ENTRIES = 2e6
"""In one array of a batch. It keeps a worker's memory down when there are hundreds of neurons."""
SAMPLES = 512
"""Of the domain, for a first lower bound."""
LEAST_BATCH, LEAST_LARGE_BATCH = 16, 8
"""However much work each cell is, and however much memory."""
FORGETTING = 0.9
"""The size of cells is the largest seen, less this factor for each batch since."""


@dataclass
class Tree:
    """All that a search knows. Each point of the domain is under `found.upper`, in the frontier or in a task."""

    goal: Goal
    found: Maxima
    made: int
    frontier: Frontier = field(default_factory=Frontier)
    tasks: deque[Task] = field(default_factory=deque)
    transcript: Transcript = field(default_factory=Transcript)
    weight: float = 1.0
    work: float = 0.0
    entries: float = 1.0

    @staticmethod
    def planted(examiner: Examiner, goal: Goal, roots: Cells) -> "Tree":
        """A tree of the roots alone. Samples give it a first lower bound, unless the roots fix pieces."""
        objective, domain = examiner.objective, examiner.domain
        unknown = np.full(objective.rows, -np.inf)
        tree = Tree(goal, Maxima(unknown, np.tile(domain.center, (objective.rows, 1)), unknown), len(roots))
        roots = replace(
            roots, bound=np.full((len(roots), objective.rows), np.inf), number=np.arange(len(roots))
        )
        tree.frontier.add(roots, np.ones(objective.rows), BATCH)
        if not roots.piece.shape[1]:
            y = domain.sample(SAMPLES, np.random.default_rng(0))
            values = objective.values(domain, y, np.zeros((SAMPLES, 0), int))
            tree.found.offer(values, domain.center + y @ domain.shape.T)
        return tree

    @property
    def batch(self) -> int:
        """The cells of one task, which are fewer where each takes more work or memory."""
        return int(
            min(max(LEAST_BATCH, BATCH / self.weight), max(LEAST_LARGE_BATCH, MOST_ENTRIES / self.entries))
        )

    @property
    def upper(self) -> Array:
        """A proved bound on each row, over the closed, open and handed-out cells."""
        handed_out = [task.cells.bound.max(axis=0) for task in self.tasks]
        return np.asarray(np.max([self.frontier.bound(self.found.upper), *handed_out], axis=0))

    @property
    def refuted(self) -> bool:
        """Whether a value was attained that is too much for the goal."""
        return bool(self.found.nodes and self.found.lower.max() > self.goal.too_much)

    def hand_out(self, window: int, most_work: float, recorded: bool) -> None:
        """Turns open cells into tasks. A batch that is not worth its overhead waits while others are out."""
        frontier, found = self.frontier, self.found
        while len(self.tasks) < window and frontier.count and (self.work < most_work or not self.work):
            if frontier.count < (0, self.batch // 16, self.batch // 2)[min(len(self.tasks), 2)]:
                return
            shared = frontier.count >= max(2, self.batch // 8) and not self.tasks
            cells = frontier.take(min(self.batch, frontier.count // 2 if shared else frontier.count))
            is_open = np.asarray((cells.bound > self.goal.threshold(found.lower)).any(axis=1))
            if not is_open.all():
                found.upper = np.maximum(found.upper, cells.bound[~is_open].max(axis=0))
                notes = Notes(recorded)
                notes.add("settled", cells.number[~is_open])
                self.transcript.append(notes.packed())
            if is_open.any():
                self.tasks.append(Task(cells[is_open], self.goal, found.lower))
                self.work += self.weight * int(is_open.sum())

    def absorb(self, outcome: Outcome, domain: Domain) -> None:
        """Takes in the outcome of the oldest task."""
        found, children = self.found, outcome.children
        found.nodes += len(self.tasks.popleft().cells)
        found.offer(outcome.values, domain.center + outcome.y @ domain.shape.T)
        found.upper = np.maximum(found.upper, outcome.closed)
        if outcome.abandoned:  # nothing below this bound is worth refining any more
            found.finished = False
            reached = found.upper if self.goal.each else found.upper.max()
            self.goal = replace(self.goal, enough=np.maximum(self.goal.enough, reached))
        self.weight = max(1.0, outcome.terms / ORDINARY_CELL)
        self.entries = max(outcome.entries, FORGETTING * self.entries)
        children = replace(children, number=self.made + np.arange(len(children)))
        self.made += len(children)
        block = min(self.batch // 4, max(1, len(children) // 2))
        self.frontier.add(children, self.goal.threshold(found.lower), block)
        self.transcript.append(outcome.notes)

    @property
    def examined(self) -> int:
        """The cells whose outcomes are absorbed."""
        return self.found.nodes

    def arrays(self) -> Iterator[tuple[str, Any]]:
        """For a checkpoint. Tasks that are out are saved too, and run again."""
        priorities = [block.priority for block in self.frontier.blocks]
        yield from {"priorities": priorities, "tasks": len(self.tasks), "made": self.made}.items()
        yield from {"weight": self.weight, "work": self.work, "entries": self.entries}.items()
        parts: dict[str, Any] = {"goal": self.goal, "found": self.found}
        parts |= {f"block{index}": block.cells for index, block in enumerate(self.frontier.blocks)}
        for index, task in enumerate(self.tasks):
            parts |= {f"cells{index}": task.cells, f"goal{index}": task.goal}
            yield f"lower{index}", task.lower
        for part, record in parts.items():
            yield from ((f"{part}.{name}", value) for name, value in vars(record).items())

    @staticmethod
    def restored(array: Reader, transcript: Transcript) -> "Tree":
        """The tree whose `arrays` were saved."""

        def record(kind: Any, part: str) -> Any:
            return kind(**{name: array(f"{part}.{name}") for name in kind.__dataclass_fields__})

        tasks = deque(
            Task(record(Cells, f"cells{index}"), record(Goal, f"goal{index}"), array(f"lower{index}"))
            for index in range(array("tasks"))
        )
        tree = Tree(
            record(Goal, "goal"), record(Maxima, "found"), array("made"), tasks=tasks, transcript=transcript
        )
        tree.weight, tree.work, tree.entries = map(array, ("weight", "work", "entries"))
        for index, priority in enumerate(array("priorities")):
            tree.frontier.push(float(priority), record(Cells, f"block{index}"))
        return tree
