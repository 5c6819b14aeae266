"""The largest norm of a control law's Jacobian."""

from dataclasses import replace
from typing import Literal

import numpy as np

from nncodegen.model import Array, Controller
from nncodegen.numerics.ball import Ball, inflated
from nncodegen.numerics.kernel import Indices
from nncodegen.numerics.matrices import row_sum_norm, spectral_norm
from nncodegen.numerics.support import unit_cuts
from nncodegen.verify.query import Bracket, Budget
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.evidence import REPLAY_MARGIN, Evidence
from nncodegen.verify.search.examining import Finding
from nncodegen.verify.search.local_law import projection_qp
from nncodegen.verify.search.patterns import Patterns, Stage, sensitivities, slopes_at, stages_of
from nncodegen.verify.search.regions import Regions, critical_regions
from nncodegen.verify.search.relaxation import Relaxation
from nncodegen.verify.search.tree import Goal, maximise

MatrixNorm = Literal["1", "2", "inf"]


def matrix_norm(matrices: Ball, norm: MatrixNorm) -> Array:
    """An upper bound on each induced norm."""
    return spectral_norm(matrices) if norm == "2" else row_sum_norm(matrices.T if norm == "1" else matrices)


def _excursions(stages: list[Stage], domain: Domain) -> list[Array]:
    """How far each stage's inputs can move from their values at the centre, for each unit of ‖y‖_∞."""
    found = [Ball(domain.shape).magnitude @ Ball(np.ones(len(domain.center)))]
    for stage in stages:
        found.append(np.abs(stage.weight) @ found[-1])
    return [excursion.upper for excursion in found[1:]]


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
        limits = controller.problem.input_set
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
        self.stages[-1] = replace(last, bias=last.bias - controller.problem.u_eq)
        self.radius = 2.0 ** np.ceil(np.log2(Ball(_excursions(self.stages, domain)[-1]).length()) + 1)
        qp = projection_qp(limits)
        qp = replace(qp, d=qp.d - qp.N @ controller.problem.u_eq)
        m = limits.dimension
        outputs = Domain.ball(np.zeros(m), self.radius * np.eye(m))
        self.faces = critical_regions(qp, Ball(np.eye(m, 2 * m, m)), outputs, Budget())
        if self.faces is None:
            raise np.linalg.LinAlgError("the input set has faces that are too nearly parallel")
        self.left = self.left @ self.faces.laws[..., :-1]

    def roots(self) -> Cells:
        """A cell for each region and each face of a polytopic input set."""
        cells = self.regions.cells if self.regions is not None else self._around_center()
        if self.faces is None:
            return cells
        cell, face = np.divmod(np.arange(len(cells) * self.left.shape[0]), self.left.shape[0])
        return replace(cells[cell], piece=np.column_stack([cells.piece[cell], face]))

    def hole(self) -> float:
        """If many kinks meet at the domain's centre, the half-width of a cube there that needs no search.

        Every pattern of such kinks holds at the centre, most with no interior. Inside a cube that no other
        kink reaches, the law is positively homogeneous, so its true Jacobians all recur on the cube's faces.
        """
        domain, problem, n = self.domain, self.controller.problem, len(self.domain.center)
        hidden = [np.array(values, object) for values in self.controller.exact_preactivations[:-1]]
        if sum(int((values == 0).sum()) for values in hidden) <= n or (domain.center != problem.x_eq).any():
            return 0.0
        *excursions, output = _excursions(self.stages, domain)
        limits = problem.input_set
        sizes = [
            1e-3,
            domain.offsets.min() / n,
            *((limits.g - limits.F @ problem.u_eq) / (np.abs(limits.F) @ output)),
        ]
        for values, excursion in zip(hidden, excursions, strict=True):
            sizes.extend((np.abs(values.astype(float)) / excursion)[values != 0])
        if domain.cost is not None:
            at_rest = domain.shape.T @ domain.cost.W[:n, :n] @ domain.shape
            sizes.append(np.sqrt(domain.level / at_rest.magnitude.sum()))
        return float(min(sizes) / 2) if min(sizes) > 2e-9 else 0.0

    def _around_center(self) -> Cells:
        """The domain less the hole: a pyramid on each of the cube's faces."""
        root, half_width, n = self.domain.root(), self.hole(), len(self.domain.center)
        if not half_width:
            return root
        axes = np.vstack([np.eye(n), -np.eye(n)])
        normals = np.concatenate([-axes[:, None], (axes[None] - axes[:, None]) / 2], axis=1)
        offsets = np.hstack([np.full((2 * n, 1), -half_width), np.zeros((2 * n, 2 * n))])
        return root[np.zeros(2 * n, np.int64)].cut(normals, offsets)

    def _matrices(self, slopes: list[Ball], piece: Indices, face: Indices) -> tuple[Ball, list[Ball]]:
        found = sensitivities(self.stages, slopes, self.left[face])
        offset = self.offset if self.regions is None else self.offset[piece[:, 0]]
        return offset + found[0] @ self.right, found[1:]

    def values(self, domain: Domain, y: Array, piece: Indices) -> Array:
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


def largest_gain(objective: Gain, goal: Goal, budget: Budget, evidence: Evidence | None = None) -> Bracket:
    if evidence is not None:
        evidence["hole"] = objective.hole()
    return maximise(objective, objective.domain, goal, budget, objective.roots(), evidence).overall()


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
        return self._moves(slopes_at(self.stages, domain.center + y @ domain.shape.T)[0])[0]

    def examine(self, relaxation: Relaxation, domain: Domain, threshold: Array) -> Finding:
        x = relaxation.point(domain.shape).shifted(Ball(domain.center, self.state_error))
        patterns = Patterns(self.stages, relaxation, x)
        upper, found = self._moves(patterns.slopes)
        weights = [sensitivity.sum(axis=1) for sensitivity in found]
        return Finding(
            upper, relaxation.cells.centers(), lambda cells, index: patterns.split(cells, index, weights)
        )
