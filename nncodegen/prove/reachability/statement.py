"""The keys of a certificate that every proof by passages fills alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nncodegen.model import Array, Norm, Problem
from nncodegen.mpc.start_runs import sample_box
from nncodegen.mpc.true_plants import true_plants
from nncodegen.prove.failures import UnprovedError
from nncodegen.prove.reachability.terminal import Followed
from nncodegen.prove.reachability.to_region import stated_start
from nncodegen.trusted.formats.certificate import Implementation, Shortfall, Tolerance
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.tolerance import travel
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.subdivision import part_of

MOVED = 1e-9
"""A plant holds an equilibrium if it moves that by no more than this share of each state's travel."""
ROUNDING = 1e-12
"""And by this share of the terms that a step sums."""
DRAWN_PLANTS = 1000


@dataclass(frozen=True, eq=False)
class Reached:
    """A program, its claims, its final box, and how far each input is from the network's."""

    program: Program
    claims: list[Claim]
    box: Array
    rounding: Array
    starts: Followed
    tolerance: Tolerance | None


def equilibrium_moves(problem: Problem) -> bool:
    """Whether some plant does not rest where the MPC's model does. It is sampled, so no bound rests on it."""
    assert problem.start is not None
    plants, rng = true_plants(problem), np.random.default_rng(0)
    f = np.zeros((DRAWN_PLANTS, problem.states + problem.inputs))
    if tracking := problem.tracking:
        f = (
            sample_box(tracking.range, DRAWN_PLANTS, rng) - problem.extension.reference_eq
        ) @ tracking.steady.T
    terms = np.abs(np.hstack([problem.plant.A, problem.plant.B])) @ np.abs(problem.plant.set_point)
    allowed = MOVED * travel(problem).states + ROUNDING * terms
    return bool((np.abs(plants.departure(f, plants.draw(DRAWN_PLANTS, rng))) > allowed).any())


def reached_keys(reached: Reached, norm: Norm) -> dict[str, Any]:
    program, start = reached.program, reached.program.controller.problem.start
    assert start is not None
    rounding = padded(Ball(reached.rounding).sum().upper) if norm == "1" else np.max(reached.rounding)
    counts = {"steps": reached.starts.steps, "cells": len(reached.starts.leaves[2])}
    return {
        "start": stated_start(start).model_copy(update=counts),
        "tolerance": reached.tolerance,
        "implementation": Implementation(
            format=program.format,
            rounding_error=float(rounding),
            ultimate_box=reached.box.tolist(),
            state_scale=(program.memory.measured_scale if program.memory else program.state_scale).tolist(),
            input_scale=program.input_scale.tolist(),
        ),
    }


def covered_part(problem: Problem, scale: float) -> Array:
    assert problem.start is not None
    return np.asarray(
        np.clip(problem.plant.x_eq + part_of(problem.start - problem.plant.x_eq, scale), *problem.start)
    )


def refused_keys(problem: Problem, format: str, unproved: UnprovedError) -> dict[str, Any]:
    assert problem.start is not None
    start = stated_start(problem.start)
    if unproved.cause:
        trajectory = None if unproved.trajectory is None else unproved.trajectory.tolist()
        lower, upper = covered_part(problem, unproved.scale).tolist() if unproved.scale else (None, None)
        shortfall = Shortfall(
            cause=unproved.cause, scale=unproved.scale, x_min=lower, x_max=upper, trajectory=trajectory
        )
        start = start.model_copy(update={"shortfall": shortfall})
    return {
        "verdict": "not_certified",
        "summary": f"Not certified: {unproved.reason}.",
        "start": start,
        "implementation": Implementation(
            format=format, rounding_error=None, ultimate_box=None, state_scale=[], input_scale=[]
        ),
        "failure": unproved.failure,
    }
