"""The largest norm of a control law's Jacobian."""

from dataclasses import replace
from typing import Literal

import numpy as np

from nncodegen.model import Array, Controller
from nncodegen.numerics.kernel import Indices
from nncodegen.numerics.support import unit_cuts
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rigorous.ball import Ball, inflated
from nncodegen.trusted.rigorous.matrices import row_sum_norm, spectral_norm
from nncodegen.verify.query import Bracket, Budget
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.examining import Finding
from nncodegen.verify.search.hole import around_cube, excursions, homogeneous_cube
from nncodegen.verify.search.local_law import projection_qp
from nncodegen.verify.search.patterns import Patterns, Stage, sensitivities, slopes_at, stages_of
from nncodegen.verify.search.recording import REPLAY_MARGIN
from nncodegen.verify.search.regions import Regions, critical_regions
from nncodegen.verify.search.relaxation import Relaxation
from nncodegen.verify.search.tree import Goal, maximise, maximise_with_proof

LARGEST_HOLE = 1e-3
"""In radii of the domain."""

MatrixNorm = Literal["1", "2", "inf"]


def matrix_norm(matrices: Ball, norm: MatrixNorm) -> Array:
    """An upper bound on each induced norm."""
    return spectral_norm(matrices) if norm == "2" else row_sum_norm(matrices.T if norm == "1" else matrices)


class Gain:
    """‖offset + left · J · right‖, where J is the Jacobian of the controller or, with `raw`, of its network.

    With `regions`, the search covers those alone, and `offset` holds a matrix for each.
    """

    rows = 1

    def __init__(
        self,
        controller: Controller,
        domain: Domain,
        norm: MatrixNorm,
        offset: Ball,
        left: Ball | None = None,
        right: Ball | None = None,
        raw: bool = False,
        regions: Regions | None = None,
    ) -> None:
        self.controller, self.domain, self.norm, self.regions = controller, domain, norm, regions
        limits = controller.loop.input_set
        self.offset = offset if regions is not None else offset[None]
        self.left = (Ball(np.eye(limits.dimension)) if left is None else left)[None]
        self.right = Ball(np.eye(len(domain.center))) if right is None else right
        self.stages = stages_of(controller.network)
        self.faces: Regions | None = None
        if raw:
            return
        last = replace(self.stages[-1], bias=self.stages[-1].bias - Ball.rounded(controller.shift))
        if limits.is_box:
            low, high = limits.axis_limits()
            self.stages[-1] = replace(last, low=low, high=high)
            return
        self.stages[-1] = replace(last, bias=last.bias - controller.loop.u_eq)
        self.radius = 2.0 ** np.ceil(np.log2(Ball(excursions(self.stages, domain)[-1]).length()) + 1)
        qp = projection_qp(limits)
        qp = replace(qp, d=qp.d - qp.N @ controller.loop.u_eq)
        m = limits.dimension
        outputs = Domain.ball(np.zeros(m), self.radius * np.eye(m))
        self.faces = critical_regions(qp, Ball(np.eye(m, 2 * m, m)), outputs, Budget())
        if self.faces is None:
            raise np.linalg.LinAlgError("the input set has faces that are too nearly parallel")
        self.left = self.left @ self.faces.laws[..., :-1]

    def roots(self) -> Cells:
        """A cell for each region and each face of a polytopic input set."""
        cells = self.regions.cells if self.regions is not None else around_cube(self.domain, self.hole())
        if self.faces is None:
            return cells
        cell, face = np.divmod(np.arange(len(cells) * self.left.shape[0]), self.left.shape[0])
        return replace(cells[cell], piece=np.column_stack([cells.piece[cell], face]))

    def hole(self) -> float:
        """If many kinks meet at the domain's centre, the half-width of a cube there that needs no search.

        Every pattern of such kinks holds at the centre, most with no interior. The law's true Jacobians all
        recur on the faces of a cube in which it is homogeneous.
        """
        domain, hidden = self.domain, self.controller.exact_preactivations[:-1]
        meeting = sum(value == 0 for values in hidden for value in values)
        if meeting <= len(domain.center) or (domain.center != self.controller.loop.x_eq).any():
            return 0.0
        return homogeneous_cube(self.controller, domain, LARGEST_HOLE)

    def _matrices(self, slopes: list[Ball], piece: Indices, face: Indices) -> tuple[Ball, list[Ball]]:
        found = sensitivities(self.stages, slopes, self.left[face])
        offset = self.offset if self.regions is None else self.offset[piece[:, 0]]
        return offset + found[0] @ self.right, found[1:]

    def values(self, domain: Domain, y: Array, piece: Indices) -> Array:
        """The gain at each point; -inf where it is not well inside its region."""
        slopes, u = slopes_at(self.stages, domain.center + y @ domain.shape.T)
        face = np.zeros(len(y), np.int64)
        if self.faces is not None:
            sides = self.faces.cells
            face = (
                (np.einsum("fkm,bm->bfk", sides.normals, u / self.radius) - sides.offsets)
                .max(axis=2)
                .argmin(axis=1)
            )
        norms = matrix_norm(Ball(self._matrices(slopes, piece, face)[0].mid), self.norm)
        if self.regions is not None:
            norms = np.where(self.regions.hold(y, piece[:, 0]), norms, -np.inf)
        return norms[:, None]

    def examine(self, relaxation: Relaxation, domain: Domain, threshold: Array) -> Finding:
        """Bounds the norm over each cell's patterns, and splits on the unit that weighs most in it."""
        cells = relaxation.cells
        patterns = Patterns(self.stages, relaxation, relaxation.point(domain.shape).shifted(domain.center))
        face = np.zeros(len(cells), np.int64) if self.faces is None else cells.piece[:, -1]
        matrices, found = self._matrices(patterns.slopes, cells.piece, face)
        face_cuts = None
        if self.faces is not None:
            sides = self.faces.cells[face]
            excess = patterns.output.mapped(sides.normals / self.radius, -sides.offsets)
            relaxation.empty |= (relaxation.span(excess).lower > 0).any(axis=1)
            limits = relaxation.spread(excess) - Ball(excess.terms[..., 0])
            face_cuts = unit_cuts(Ball(excess.terms[..., 1 : relaxation.errors_from]), limits)

        def split(parents: Cells, index: Indices) -> tuple[Cells, Cells]:
            if face_cuts is not None:
                parents = parents.cut(face_cuts[0][index], face_cuts[1][index])
            weights = [
                sensitivity.magnitude.sum(axis=1) * np.abs(stage.weight).sum(axis=1)
                for sensitivity, stage in zip(found, self.stages, strict=True)
            ]
            return patterns.split(parents, index, weights)

        # The radius has what rounding adds where the Jacobian is known, and a replay may round differently.
        known = np.all([(slope.radius == 0).all(axis=1) for slope in patterns.slopes], axis=0)
        matrices = Ball(matrices.mid, matrices.radius * np.where(known, REPLAY_MARGIN, 1.0)[:, None, None])
        return Finding(matrix_norm(matrices, self.norm)[:, None], cells.centers(), split)


def largest_gain(objective: Gain, goal: Goal, budget: Budget) -> Bracket:
    """Brackets it over the objective's own domain and roots."""
    return maximise(objective, objective.domain, goal, budget, objective.roots()).overall()


def largest_gain_with_proof(objective: Gain, goal: Goal, budget: Budget) -> tuple[Bracket, TreeProof]:
    """The same, with a proof that names any cube which was left out."""
    found, tree = maximise_with_proof(objective, objective.domain, goal, budget, objective.roots())
    return found.overall(), replace(tree, hole=objective.hole())


class Perturbation:
    """For each output, how far it moves when the state and each stage are disturbed by at most given amounts.

    The move is the integral of the Jacobians along the straight path of disturbances. So it is at most the
    largest Σ |∂output/∂unit| · noise over the patterns that disturbed states can show.
    """

    def __init__(self, stages: list[Stage], state_error: Array) -> None:
        self.stages = stages
        self.state_error = state_error
        self.rows = len(stages[-1].low)

    def _moves(self, slopes: list[Ball]) -> tuple[Array, list[Array]]:
        left = Ball(np.eye(self.rows))[None][np.zeros(slopes[0].shape[0], np.int64)]
        first, *found = (part.magnitude for part in sensitivities(self.stages, slopes, left))
        move = first @ self.state_error
        for stage, slope, sensitivity in zip(self.stages, slopes, found, strict=True):
            move = move + (sensitivity * (slope.mid + slope.radius)[:, None]) @ np.asarray(stage.noise)
        return inflated(move, first.shape[2] + sum(len(stage.low) + 2 for stage in self.stages)), found

    def values(self, domain: Domain, y: Array, piece: Indices) -> Array:
        """The moves under the pattern of each point itself."""
        return self._moves(slopes_at(self.stages, domain.center + y @ domain.shape.T)[0])[0]

    def examine(self, relaxation: Relaxation, domain: Domain, threshold: Array) -> Finding:
        """Bounds the moves over all patterns that each cell's disturbed states can show."""
        x = relaxation.point(domain.shape).shifted(Ball(domain.center, self.state_error))
        patterns = Patterns(self.stages, relaxation, x)
        upper, found = self._moves(patterns.slopes)
        weights = [sensitivity.sum(axis=1) for sensitivity in found]
        return Finding(
            upper, relaxation.cells.centers(), lambda cells, index: patterns.split(cells, index, weights)
        )
