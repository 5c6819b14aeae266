"""Branch and bound over the cells of a domain."""

from collections import deque
from dataclasses import replace

import numpy as np

from nncodegen.model.cutoff import CutOff
from nncodegen.numerics.threads import one_thread
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.verify.query import Budget
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.checkpoint import Checkpoint
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.examining import Examiner, Objective
from nncodegen.verify.search.goal import Goal, Maxima
from nncodegen.verify.search.recording import PADDING, Transcript, padded
from nncodegen.verify.search.resources import current
from nncodegen.verify.search.state import Tree
from nncodegen.verify.search.workers import Job, Pending, Workers

__all__ = ["Goal", "maximise", "maximise_with_proof"]


def maximise(
    objective: Objective, domain: Domain, goal: Goal, budget: Budget, roots: Cells | None = None
) -> Maxima:
    """Brackets the objective's maximum over the domain, or over `roots` if those cover it.

    The upper bounds hold however the search ends.
    """
    return _search(Examiner(objective, domain, recorded=False), goal, budget, roots)[0]


def maximise_with_proof(
    objective: Objective, domain: Domain, goal: Goal, budget: Budget, roots: Cells | None = None
) -> tuple[Maxima, TreeProof]:
    """The same, with a proof of the upper bounds that the checker can replay."""
    asked = goal.too_much if np.all(goal.enough == goal.too_much) else -np.inf  # no more is claimed than that
    goal = replace(goal, enough=goal.enough * (1 - 2 * PADDING * np.sign(goal.enough)))
    found, transcript = _search(Examiner(objective, domain, recorded=True), goal, budget, roots)
    upper, cover = padded(found.upper), domain.cover()
    return replace(found, upper=upper), TreeProof(
        cover.shape, cover.tangents, np.maximum(upper, asked), transcript
    )


def _search(examiner: Examiner, goal: Goal, budget: Budget, roots: Cells | None) -> tuple[Maxima, Transcript]:
    resources, roots = current(), examiner.domain.root() if roots is None else roots
    checkpoint = Checkpoint(resources.checkpoint, examiner, goal, roots)
    with one_thread():
        tree = checkpoint.load(Tree.restored) or Tree.planted(examiner, goal, roots)
        _grow(tree, examiner, budget, resources.workers, checkpoint)
    found = tree.found
    finished = found.finished and (tree.refuted or not (tree.tasks or tree.frontier.count))
    return replace(found, upper=np.maximum(tree.upper, found.lower), finished=finished), tree.transcript


def _grow(tree: Tree, examiner: Examiner, budget: Budget, workers: Workers, checkpoint: Checkpoint) -> None:
    """Outcomes are taken in the order of their tasks, so the tree does not depend on which worker is faster."""
    job, pending = Job(examiner), deque[Pending]()
    whole = True  # an interrupt amid an update could leave cells in no place, so that state is never saved
    try:
        while not tree.refuted and (budget.remaining or not tree.found.nodes):
            whole = False
            tree.hand_out(workers.window, budget.nodes, examiner.recorded)
            whole = True
            if not tree.tasks:
                break
            alone = len(tree.tasks) == 1
            pending.extend(workers.start(job, task, alone) for task in list(tree.tasks)[len(pending) :])
            outcome = pending[0].outcome()
            whole = False
            pending.popleft()
            tree.absorb(outcome, examiner.domain)
            whole = True
            checkpoint.save_if_due(tree)
            if budget.listener is not None:
                budget.report(tree.found.nodes, float(tree.found.lower.max()), float(tree.upper.max()))
    except CutOff:  # the tasks that are out keep their bounds
        if not (whole and tree.found.nodes):
            raise
    finally:
        for each in pending:
            each.cancel()
        if whole:
            checkpoint.save(tree)
