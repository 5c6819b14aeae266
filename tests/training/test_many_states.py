"""Certifying and designing for plants with too many states for the branch and bound."""

import numpy as np
import pytest
from chains import chain, chain_tables, saturated_lqr

import nncodegen
from nncodegen.model import Controller
from nncodegen.prove import certify, sample_region
from nncodegen.prove.lyapunov.region import region_cost
from nncodegen.prove.lyapunov.settings import DirectProof, LiftedProof, Sizes
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.training.degradation import ExtraCost
from nncodegen.training.lyapunov import provable, student
from nncodegen.training.lyapunov.settings import Ascent, Sampling
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.verify.query import Budget
from nncodegen.verify.search.multipliers import Splitting


def test_ten_states_are_certified_far_past_the_lqr_region(monkeypatch):
    monkeypatch.setattr(DirectProof, "MOST_NODES", 1000)
    monkeypatch.setattr(LiftedProof, "MOST_LEVELS", 4)
    monkeypatch.setattr(LiftedProof, "MOST_STEPS", 200)
    controller = saturated_lqr(chain(5, 3, x_max=4.0))
    proof, problem = certify(controller), controller.problem
    certificate = proof.certificate
    assert certificate.verdict == "exponentially_stable"
    assert "decrease by lifting" in [claim.kind for claim in proof.claims]
    assert 8 * certificate.lqr.level < certificate.region.level < certificate.region.largest_level
    assert certificate.failure.condition == "direct decrease"
    x = sample_region(problem, certificate, 2000, np.random.default_rng(0), boundary=True)
    after = region_cost(problem, certificate, problem.step(x, controller(x)))
    assert after.max() < certificate.region.level


def test_few_states_fall_back_on_the_lifted_proof_when_the_search_is_unsettled(monkeypatch):
    monkeypatch.setattr(DirectProof, "MOST_NODES", 1)
    proof = certify(saturated_lqr(chain(2, 3, x_max=4.0)))
    assert proof.certificate.verdict == "exponentially_stable"
    assert "decrease by lifting" in [claim.kind for claim in proof.claims]


def test_the_design_stops_by_itself_and_proves_one_network(monkeypatch):
    monkeypatch.setattr(Sizes, "MANY_STATES", 4)
    monkeypatch.setattr(LiftedProof, "MOST_STEPS", 200)
    monkeypatch.setattr(Ascent, "MOST_STEPS", 30)
    monkeypatch.setattr(Sampling, "POOL", 4000)
    # A network may beat an MPC of so short a horizon, so no goal for its true cost is sure to be missed.
    monkeypatch.setattr(
        "nncodegen.training.degradation.Baseline.degradation", lambda *_: ExtraCost(1e-3, 0.0)
    )
    training = nncodegen.train(chain_tables(2, 4, x_max=4.0), max_degradation=1e-9).training
    assert training.stop == "proof_limit"
    assert [each.verdict for each in training.candidates if each.verdict] == ["exponentially_stable"]
    assert training.chosen.level > 0.9 * training.target_level


@pytest.mark.parametrize("seed", range(3))
def test_training_lowers_the_violation_at_a_level_out_of_reach(seed, monkeypatch):
    monkeypatch.setattr(Ascent, "MOST_STEPS", 80)
    monkeypatch.setattr(Ascent, "STEP", 0.004)
    monkeypatch.setattr(Sampling, "POOL", 4000)
    problem = chain(3, 4, x_max=5.0)
    learner = student.Student(Teacher(problem, np.random.default_rng(seed)), "inf", Budget())

    def violation(weights):
        controller, cost = Controller(problem, learner.network(weights)), learner.teacher.cost
        return -Splitting(LoopStep.ideal(controller).lifted(cost, 17.0, 0.999, 1e-4)).advance(400)

    start = learner.round(learner.grown(learner.start((2,)), (8,))).weights
    before, after = violation(start), violation(provable.easier_to_prove(learner, start))
    assert before > 0
    assert after < 0.4 * before


def test_the_weights_stay_while_the_inequality_holds(monkeypatch):
    """There the solver's blame is rounding noise, which differs from one processor to the next."""
    monkeypatch.setattr(Sampling, "POOL", 4000)
    learner = student.Student(Teacher(chain(3, 4, x_max=5.0), np.random.default_rng(0)), "inf", Budget())
    ascent = provable._Ascent(learner, learner.start((2,)))
    before, splitting = ascent.weights, ascent._splitting(learner.teacher.linear_level, None)
    assert splitting.advance(400) > 0
    ascent._step(splitting)
    assert ascent.weights is before and not ascent.steps
