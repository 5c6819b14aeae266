import numpy as np
import pytest
from plants import bent, damped, hexagonal, linear_network, random_network, random_problem, riccati

from nncodegen.model import Controller
from nncodegen.prove import certify, state_set
from nncodegen.prove.lyapunov import distance
from nncodegen.prove.lyapunov import prover as findings
from nncodegen.verify import milp, search
from nncodegen.verify.query import Bracket, Budget, Query

QUANTITIES = ["error", "mpc-gain", "network-gain", "error-gain"]
SETS = ["level", "feasible", "state-set", "lqr-set"]
DESIGNS = [{}, {"terminal_cost": "none"}, {"terminal_set": "lqr"}]


@pytest.mark.parametrize("seed", range(20))
def test_brackets_overlap_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    problem = hexagonal() if seed >= 16 else random_problem(rng, 1 + seed % 3 // 2, mpc=DESIGNS[seed % 3])
    network = random_network(rng, [2, 4, 3, problem.inputs])
    over, norm = state_set(problem, SETS[(seed // 4 + seed // 16) % 4]), str(rng.choice(["1", "inf"]))
    query = Query(QUANTITIES[seed % 4], problem, network, over, norm, seed % 5 == 0, 1e-3, Budget.of(60))
    ours, theirs = search.bound(query), milp.bound(query)
    assert ours.finished
    assert ours.upper <= 1.002 * ours.lower + 1e-7
    assert max(ours.lower, theirs.lower) <= min(ours.upper, theirs.upper) * (1 + 1e-5) + 1e-7
    assert theirs.upper <= 1.01 * ours.upper + 1e-5 or not theirs.finished


def test_the_cross_check_passes_and_can_fail(monkeypatch):
    problem = damped()
    controller = Controller(problem, linear_network(riccati(problem)[1]))
    certificate = certify(controller, cross_check=True).certificate
    assert certificate.certified and certificate.cross_check.agrees
    assert certificate.cross_check.bracket.upper == pytest.approx(
        certificate.worst_case_error.upper, rel=0.03
    )

    monkeypatch.setattr(milp, "bound", lambda query: Bracket(1.5, 1.6, problem.x_eq))
    proof = certify(controller, cross_check=True)
    assert (proof.certificate.failure.condition, proof.program) == ("cross-check", None)
    assert proof.certificate.verdict == "not_certified"


def test_with_starts_the_cross_check_is_of_the_stated_error(monkeypatch):
    problem = damped(start={"x_min": [-1, -1], "x_max": [1, 1]})
    controller, prove = Controller(problem, bent(problem)), findings._prove

    def without_the_quadratic(lowering, norm, levels, designed):
        return prove(lowering, norm, levels, designed) if levels.cost.horizon else (None, None, None)

    monkeypatch.setattr(findings, "_prove", without_the_quadratic)
    certificate = certify(controller, cross_check=True).certificate
    assert certificate.route == "error" and certificate.cross_check.agrees

    monkeypatch.setattr(distance, "worst_case_error", lambda *_: Bracket(0.0, 1e-9, problem.x_eq))
    certificate = certify(controller, cross_check=True).certificate
    assert not certificate.certified and certificate.failure.condition == "cross-check"
