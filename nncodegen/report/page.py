"""Gathers what the report shows, and fills its template."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nncodegen.arithmetic import Program
from nncodegen.harness import HostRecord
from nncodegen.harness.record import PROVE_EQUATIONS
from nncodegen.harness.working_range import SMALL_SHARE
from nncodegen.model import Array, Controller, Problem
from nncodegen.prove import sample_region
from nncodegen.prove.reachability.to_region import code_law
from nncodegen.readers.reading import Reading
from nncodegen.report import wording
from nncodegen.report.problem_tables import plant_tables, weight_tables
from nncodegen.training.record import Training
from nncodegen.trusted.formats.certificate import Certificate, Margin
from nncodegen.trusted.formats.rtl_design import Design
from nncodegen.trusted.templating import render
from nncodegen.verify.query import UNLIMITED, Budget


@dataclass(frozen=True)
class Channel:
    """One row of the table of states or of inputs."""

    label: str
    lower: float
    upper: float
    set_point: float
    scale: float


def _channels(problem: Problem, certificate: Certificate) -> tuple[list[Channel], list[Channel]]:
    scales = certificate.implementation
    state_scale = (
        [] if problem.tracking or certificate.guard else scales.state_scale
    )  # which is that of the measurements
    sides = [
        (problem.state_names, problem.state_units, problem.state_set, problem.x_eq, state_scale),
        (problem.input_names, problem.input_units, problem.input_set, problem.u_eq, scales.input_scale),
    ]
    states, inputs = (
        [
            Channel(*row)
            for row in zip(
                wording.labels(names, units),
                *limits.axis_limits(),
                center,
                scale or [1.0] * len(center),
                strict=True,
            )
        ]
        for names, units, limits, center, scale in sides
    )
    return states, inputs


def _limited_outputs(problem: Problem) -> list[Channel]:
    F, g, rows = problem.state_set.F, problem.state_set.g, problem.output_rows
    lower, upper = (
        side * np.where((side * rows[:, None] == F).all(axis=2), g, np.inf).min(axis=1, initial=np.inf)
        for side in (-1, 1)
    )
    names = wording.labels(problem.output_names, problem.output_units)
    outputs = [Channel(*row, 1.0) for row in zip(names, lower, upper, rows @ problem.x_eq, strict=True)]
    return [each for each in outputs if np.isfinite([each.lower, each.upper]).any()]


def _varying_entries(problem: Problem) -> list[tuple[str, float, float, float]]:
    """The name, the range over the vertices and the model's value of each entry of A and B that differs."""
    if (vertices := problem.vertices) is None:
        return []
    own, columns = np.hstack([problem.A, problem.B]), problem.state_names + problem.input_names
    return [
        (
            f"{'AB'[int(j >= problem.states)]}: {problem.state_names[i]} from {columns[j]}",
            vertices[:, i, j].min(),
            vertices[:, i, j].max(),
            own[i, j],
        )
        for i, j in np.argwhere((vertices != own).any(axis=0))
    ]


def _start(
    problem: Problem, certificate: Certificate, harness: HostRecord | None
) -> tuple[Array, str] | None:
    """The most telling initial state, and what makes it so."""
    if not certificate.certified:
        witness = certificate.failure.witness if certificate.failure else None
        return None if witness is None else (np.array(witness), "the witness of the failing condition")
    if certificate.route == "direct" and harness and harness.cost_degradation.worst_state:
        return np.array(harness.cost_degradation.worst_state), "the sampled state with the largest extra cost"
    edge = sample_region(problem, certificate, 64, np.random.default_rng(0), boundary=True)
    lengths = np.linalg.norm((edge - problem.x_eq) / edge.std(axis=0), axis=1)
    return edge[lengths.argmax()], "a state on the edge of the region"


def _draw(
    figures: dict[str, Any],
    controller: Controller,
    certificate: Certificate,
    program: Program | None,
    harness: HostRecord | None,
    training: Training | None,
    budget: Budget,
) -> None:
    """Adds each figure for which there is time. Matplotlib is slow to load, so that waits too."""
    if controller.problem.tracking is None and not certificate.guard:
        _draw_region(figures, controller, certificate, program, harness, budget)
    elif budget.remaining:
        from nncodegen.report.step_figure import step_figure

        figures["steps"] = dict(zip(("image", "feasible"), step_figure(controller, program), strict=True))
    if program and program.guard and budget.remaining:
        from nncodegen.report.safe_set_figure import safe_set_figure

        figures["safe_set_image"] = safe_set_figure(program)
    if training and len(training.candidates) > 1 and budget.remaining:
        from nncodegen.report.size_figure import size_figure

        figures["size_image"] = size_figure(training)


def _draw_region(
    figures: dict[str, Any],
    controller: Controller,
    certificate: Certificate,
    program: Program | None,
    harness: HostRecord | None,
    budget: Budget,
) -> None:
    problem = controller.problem
    law = controller if program is None else code_law(program)
    if certificate.start and budget.remaining:
        from nncodegen.report.start_figure import start_figures

        figures["start_figures"] = start_figures(problem, certificate, law)
    if certificate.region.level and budget.remaining:
        from nncodegen.report.region_figure import region_figure

        figures["region_image"] = region_figure(problem, certificate)
    if not certificate.start and (start := _start(problem, certificate, harness)) and budget.remaining:
        from nncodegen.report.trajectory_figure import MOST_INPUTS, MOST_STATES, trajectory_figure

        image, feasible = trajectory_figure(problem, certificate, law, start[0])
        partial = problem.states > MOST_STATES or problem.inputs > MOST_INPUTS
        figures["trajectory"] = {
            "image": image,
            "feasible": feasible,
            "start": start[0],
            "why": start[1],
            "partial": partial,
        }


def render_report(
    controller: Controller,
    certificate: Certificate,
    program: Program | None,
    harness: HostRecord | None,
    file_hashes: Mapping[str, str],
    design: Design | None = None,
    training: Training | None = None,
    budget: Budget = UNLIMITED,
    replay_seconds: float | None = None,
    margins: Sequence[Margin] = (),
    reading: Reading | None = None,
) -> str:
    """The report as one HTML page that needs no other file.

    Args:
        program: None if nothing is certified.
        harness: None if the code was not run.
        file_hashes: The SHA-256 of each source file that ships with the report.
        design: None if no Verilog ships.
        training: None if the user gave the network.
        budget: Figures are left out once it ends.
        replay_seconds: None unless the checker has confirmed the proof.
        margins: Those that the checker found.
        reading: Where the problem came from, if that is known.
    """
    problem = controller.problem
    figures: dict[str, Any] = dict.fromkeys(
        ("region_image", "trajectory", "size_image", "start_figures", "steps", "safe_set_image")
    )
    budget, watch = budget.watched()
    with budget.enforced(0.0):
        _draw(figures, controller, certificate, program, harness, training, budget)
    states, inputs = _channels(problem, certificate)
    return render(
        "report/report.html.j2",
        problem=problem,
        network=controller.network,
        certificate=certificate,
        harness=harness,
        design=design,
        training=training,
        states=states,
        outputs=_limited_outputs(problem) if problem.tracking or certificate.guard else [],
        inputs=inputs,
        varying=_varying_entries(problem),
        file_hashes=file_hashes,
        replay_seconds=replay_seconds,
        margins=margins,
        reading=reading,
        plant_tables=plant_tables(problem, reading.continuous if reading else None),
        weight_tables=weight_tables(problem),
        prove_equations=PROVE_EQUATIONS,
        show=wording,
        small_share=SMALL_SHARE,
        hurried=watch.ran_out,
        **figures,
    )
