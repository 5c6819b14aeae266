"""Checks that an MPC design has an LQR law to be certified around."""

import warnings
from dataclasses import replace

import numpy as np

from nncodegen.model import Array, InputError, Problem
from nncodegen.mpc.lqr import solve_lqr, state_units
from nncodegen.readers.cost_weights import least_eigenvalue

MOST_TERMS = 6
"""That a message names."""


def _is_regulated(problem: Problem) -> bool:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            lqr = solve_lqr(problem.design)
            radius = np.abs(np.linalg.eigvals(problem.A + problem.B @ lqr.K)).max()
            return bool(radius < 1 - 1e-7 and least_eigenvalue(lqr.P) > 1e-11)
    except (InputError, np.linalg.LinAlgError, ValueError):
        return False


def lost_terms(problem: Problem, smooth_too: bool) -> list[str]:
    """A sentence on the terms of the equations that have no slope at the set point, if there are any."""
    if problem.nonlinear is None:
        return []
    from nncodegen.mpc.flat_terms import flat_terms  # CasADi is slow to load

    found = [f"`{term.text:.80}`{term.place}" for term in flat_terms(problem) if term.switches or smooth_too]
    lost = f"{', '.join(found[:MOST_TERMS])}{' and more' if len(found) > MOST_TERMS else ''}"
    return [f"The linearisation loses what has no slope at the set point: {lost}."] if found else []


def _main_state(problem: Problem, direction: Array) -> str:
    return f"which is mostly {problem.state_names[np.abs(direction).argmax()]}"


def _least_weighed(problem: Problem, A: Array, unit: Array) -> Array:
    """The direction of the mode that the weights see least."""
    weights = problem.Q * unit * unit[:, None]
    seen = weights / (np.abs(weights).max() or 1.0)
    tests = [np.linalg.svd(np.vstack([A - value * np.eye(len(A)), seen])) for value in np.linalg.eigvals(A)]
    return np.asarray(min(tests, key=lambda test: test.S[-1]).Vh[-1])


def check_regulator(problem: Problem) -> None:
    """Refuses a problem whose Riccati equation has no stabilising, positive definite solution, and says why."""
    if _is_regulated(problem):
        return
    unit = state_units(problem.design)
    A, B = problem.A * unit / unit[:, None], problem.B / unit[:, None]
    effort = np.maximum(np.abs(B).max(axis=0), 1e-100)
    if _is_regulated(replace(problem, Q=np.diag(unit**-2), R=np.diag(effort**2), cross_weight=None)):
        unseen = _main_state(problem, _least_weighed(problem, A, unit))
        cause = f"the weights leave a mode of the plant unseen, or all but, {unseen}"
        advice = "Give every state some weight. In a linear plant, one with no limit that moves no other may go without"
        raise InputError(
            "mpc.Q", f"{cause}: the Riccati equation has no stabilising, positive definite solution. {advice}"
        )
    modes = [value for value in np.linalg.eigvals(A) if abs(value) >= 1 - 1e-7]
    if not modes:
        raise InputError("plant", "the Riccati equation is too ill-conditioned to solve; check the units")
    tests = {value: np.linalg.svd(np.hstack([A - value * np.eye(len(A)), B / effort])) for value in modes}
    mode = min(tests, key=lambda value: tests[value].S[-1])
    cause = f"no input can move its discrete-time mode at {np.real_if_close(mode).item():.6g}, "
    cause += _main_state(problem, tests[mode].U[:, -1])
    for lost in lost_terms(problem, smooth_too=True):
        cause += f". {lost} Choose a set point outside any dead band, or leave that out of the equations"
    raise InputError(
        "plant", f"the {'linearised ' if problem.nonlinear else ''}plant is unstabilisable: {cause}"
    )
