"""The paper's cost degradation, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from built_folders import subject
from scipy.linalg import solve_discrete_lyapunov

from nncodegen.harness.costs import cost_degradation
from nncodegen.model import Polytope
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.verify.query import Budget

STATES = np.array([[1.0, 0.0], [0.0, 1.0], [-0.7, 0.6]])


def test_a_linear_law_costs_what_its_lyapunov_equation_says():
    _, program, certificate = subject()
    problem = program.controller.problem

    def cost(K):
        S = solve_discrete_lyapunov((problem.A + problem.B @ K).T, problem.Q + K.T @ problem.R @ K)
        return (STATES @ S * STATES).sum(axis=1)

    K = np.array([[-0.8, -0.1]])
    expected = cost(K) / cost(np.array(certificate.lqr.K)) - 1
    found = cost_degradation(
        problem, ReferenceMpc(problem.design), lambda x: x @ K.T, certificate, STATES, Budget()
    )
    assert (found.mean, found.maximum) == pytest.approx((expected.mean(), expected.max()), rel=1e-4)
    assert found.worst_state == STATES[expected.argmax()].tolist()
    assert (found.compared, found.stopping_radius) == (3, 1e-3)


def test_states_where_the_mpc_is_infeasible_are_counted_and_left_out():
    _, program, certificate = subject()
    narrow = replace(program.controller.problem, state_set=Polytope.box([-4, -0.9], [4, 0.9]))
    found = cost_degradation(
        narrow, ReferenceMpc(narrow.design), program.controller, certificate, STATES, Budget()
    )
    assert (found.compared, found.mpc_infeasible, found.unfinished) == (2, 1, 0)
    found = cost_degradation(
        narrow, ReferenceMpc(narrow.design), program.controller, certificate, STATES[1:2] + 0.1, Budget()
    )
    assert (found.mean, found.compared) == (None, 0)


def test_code_that_never_reaches_the_radius_stops_in_its_box():
    _, program, certificate = subject()
    mpc = ReferenceMpc(program.controller.problem.design)
    coarse = certificate.implementation.model_copy(update={"ultimate_box": [0.02, 0.02]})

    def run(certificate):
        return cost_degradation(
            program.controller.problem,
            mpc,
            lambda x: program.controller(x) + 0.01,
            certificate,
            STATES,
            Budget(),
        )

    assert run(certificate).unfinished == 3
    found = run(certificate.model_copy(update={"implementation": coarse}))
    assert (found.compared, found.stopped_in_box) == (3, 3)
