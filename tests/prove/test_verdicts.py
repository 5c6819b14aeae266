"""Whole certificates, held against simulation and against costs found by enumeration."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from enumeration import input_limited_cost
from plants import (
    damped,
    double_integrator,
    hexagonal,
    linear_network,
    paper_example,
    problem_of,
    random_network,
    riccati,
    with_spike,
)

import nncodegen
from nncodegen.model import Controller, Layer, Network, Polytope
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.prove import certify, region_cost, sample_region
from nncodegen.prove.lyapunov.levels import mpc_levels
from nncodegen.prove.lyapunov.lowering import Lowering
from nncodegen.readers import read_network, read_problem
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.verify.query import Budget

EXPECTED = json.loads((Path(__file__).parents[1] / "cases" / "oscillators.json").read_text())


def from_files(stem):
    return Controller(read_problem(stem.with_suffix(".toml")), read_network(stem.with_suffix(".onnx")))


def lqr_controller(problem, scale=1.0):
    return Controller(problem, linear_network(scale * riccati(problem)[1], problem.x_eq))


def assert_honoured(controller, proof, steps=400):
    """The program's own closed loop, under extreme disturbances, keeps every promise of the certificate."""
    problem, certificate, program = controller.problem, proof.certificate, proof.program
    rng = np.random.default_rng(0)
    x = sample_region(problem, certificate, 60, rng, boundary=True)
    signs = rng.choice([-1, 1], (2, *x.shape))
    for step in range(steps):
        signs = np.where(rng.uniform(size=signs.shape) < 0.1, -signs, signs)
        assert problem.state_set.contains(x).all()
        if step < 20:
            assert (region_cost(problem, certificate, x) <= certificate.region.level).all()
        u, status = program.evaluate(program.encode(x + signs[0] * problem.measurement_noise))
        assert not status.any()
        x = problem.step(x, program.decode(u)) + signs[1] * problem.process_disturbance
    assert (np.abs(x - problem.x_eq) <= np.array(certificate.implementation.ultimate_box) + 1e-12).all()


@pytest.mark.parametrize("name", ["oscillator_a", "oscillator_d", "oscillator_f"])
def test_the_oscillators(examples, name):
    """One of each size. benchmarks/certification.py has all six."""
    controller, expected = from_files(examples / name), EXPECTED[name]
    proof = certify(controller)
    certificate, error = proof.certificate, proof.certificate.worst_case_error
    assert (certificate.verdict, certificate.route) == ("exponentially_stable", "error")
    assert certificate.region.function == "mpc_cost"
    assert certificate.region.level >= 0.99 * expected["ellipsoid_level"]
    assert certificate.region.ellipsoid_level == pytest.approx(expected["ellipsoid_level"], rel=1e-4)
    assert expected["error_at_least"] <= error.upper <= 1.01 * error.lower
    assert error.lower <= (expected["error_at_most"] or np.inf)
    at_witness = ReferenceMpc(controller.problem.design).solve(np.array([error.witness]))
    assert at_witness.cost[0] <= certificate.region.level
    assert np.abs(controller(error.witness) - at_witness.inputs).max() == pytest.approx(error.lower, abs=1e-7)
    assert Certificate.model_validate_json(certificate.to_json()) == certificate
    assert_honoured(controller, proof, steps=2000)


@pytest.mark.parametrize(
    ("name", "level"),
    [("evanqp_double_integrator", 81), ("reachsdp_double_integrator", 23), ("evanqp_buck_converter", 0.15)],
)
def test_third_party_networks(third_party, name, level):
    controller = from_files(third_party / name)
    proof = certify(controller)
    assert proof.certificate.verdict == "exponentially_stable"
    assert proof.certificate.region.level >= level
    assert_honoured(controller, proof)


def test_the_one_norm(examples):
    certificate = certify(from_files(examples / "oscillator_b"), "float64", "1").certificate
    assert (certificate.verdict, certificate.norm) == ("exponentially_stable", "1")
    assert certificate.worst_case_error.lower > EXPECTED["oscillator_b"]["error_at_least"]
    assert max(certificate.implementation.ultimate_box) < 1e-10


@pytest.mark.parametrize("states", [2, 4])
def test_a_spike_with_a_second_equilibrium_is_left_outside(examples, states):
    problem = damped() if states == 2 else read_problem(examples / "oscillator_a.toml")
    K = riccati(problem)[1]
    peak = np.linalg.solve(np.eye(states) - problem.A, problem.B[:, 0] * 0.9)
    controller = Controller(problem, with_spike(K, peak, 0.9 - (K @ peak)[0], 1e-4))
    assert problem.step(peak, controller(peak)) == pytest.approx(peak, abs=1e-9)
    x = np.random.default_rng(0).uniform(-2, 2, (2000, states))
    for _ in range(600):
        x = problem.step(x, controller(x))
    assert np.abs(x).max() < 1e-3  # simulation sees nothing wrong

    certificate = certify(controller).certificate
    region = certificate.region
    at_peak = input_limited_cost(problem, region.horizon, np.array(region.P), peak[None])[0]
    assert certificate.verdict == "exponentially_stable"
    assert 0.8 * at_peak < region.level < at_peak
    assert certificate.failure.margin <= 0
    assert certificate.failure.witness == pytest.approx(peak, abs=1e-3)


def test_a_destabilising_network_is_refused_with_reasons():
    proof = certify(lqr_controller(double_integrator(), -0.5))
    certificate, failure = proof.certificate, proof.certificate.failure
    assert (certificate.verdict, certificate.region.level, proof.program) == ("not_certified", 0, None)
    assert failure.margin < 0 and len(failure.witness) == 2 and failure.advice
    assert not any(condition.holds for condition in certificate.conditions)


def test_a_dead_zone_on_an_unstable_plant_is_only_bounded():
    problem = problem_of([[1.05, 0.1], [0, 0.9]], [[0.1], [0.5]], [2, 2], [3.0])
    K = riccati(problem)[1]
    controller = Controller(problem, Network((Layer(np.vstack([K, -K]), [-0.02] * 2), Layer([[1, -1]], [0]))))
    proof = certify(controller)
    assert proof.certificate.verdict == "ultimately_bounded"
    assert proof.certificate.failure.condition == "contraction"
    assert max(proof.certificate.implementation.ultimate_box) < 0.1
    assert_honoured(controller, proof)


CASES = {
    "polytopic inputs": (hexagonal(), 1.0),
    "no terminal weight": (double_integrator(mpc={"terminal_cost": "none"}), 1.0),
    "terminal set": (double_integrator((25, 1), 2, mpc={"terminal_set": "lqr"}), 1.0),
    "far from the mpc": (double_integrator(), 0.6),
    "another lyapunov function": (double_integrator(), 0.2),
    "unweighted state": (double_integrator(Q=[1.0, 0.0]), 1.0),
    "units far apart": (
        problem_of([[1, 1e-4], [0, 1]], [[5e-3], [100]], [0.05, 500], [1], 5, [1e4, 1e-4]),
        1.0,
    ),
    "long and unstable": (problem_of([[1.4, 0.3], [0, 1.2]], [[0], [1]], [1, 1], [3], 40), 1.0),
    "set point": (double_integrator(setpoint={"x": [2.0, 0.0], "u": [0.0]}), 1.0),
    "disturbed": (damped(disturbance={"process": [0.01, 0.02], "measurement": [0.01, 0.01]}), 1.0),
    "disturbed, direct": (
        double_integrator(disturbance={"process": [0.01, 0.01], "measurement": [0.01, 0]}),
        0.7,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_general_problems(name):
    controller = lqr_controller(*CASES[name])
    proof = certify(controller)
    assert proof.certificate.verdict == "exponentially_stable"
    assert proof.certificate.region.level > 0.2 * proof.certificate.region.largest_level
    assert_honoured(controller, proof)


def test_levels_go_past_the_ellipsoid_and_stop_where_the_cost_rises():
    controller = lqr_controller(paper_example(4, terminal_cost="lqr", horizon=5))
    problem, certificate = controller.problem, certify(controller).certificate
    region = certificate.region
    assert 2 * region.ellipsoid_level < region.level < region.largest_level
    x = np.random.default_rng(0).uniform([-12, -5], [12, 5], (8000, 2))
    now, then = (
        input_limited_cost(problem, 5, np.array(region.P), s) for s in (x, problem.step(x, controller(x)))
    )
    assert 0.9 * now[then >= now].min() < region.level < now[then >= now].min()


def test_the_tolerated_disturbance_keeps_the_region_and_too_much_is_refused():
    controller = lqr_controller(damped())
    certificate = certify(controller).certificate
    x = sample_region(controller.problem, certificate, 500, np.random.default_rng(0), boundary=True)
    disturbance = np.array(certificate.disturbance.tolerated_process) * np.array(
        [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    )
    costs = region_cost(
        controller.problem, certificate, controller.problem.step(x, controller(x))[:, None] + disturbance
    )
    assert 0.9 * certificate.region.level < costs.max() <= certificate.region.level

    shaken = replace(controller.problem, process_disturbance=np.array([1.5, 1.5]))
    certificate = certify(Controller(shaken, controller.network)).certificate
    assert (certificate.verdict, certificate.failure.condition) == ("not_certified", "disturbance")


@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_certified_of_a_random_network_is_true(seed):
    controller = Controller(damped(), random_network(np.random.default_rng(seed), [2, 6, 6, 1]))
    proof = certify(controller)
    if proof.certificate.certified:
        assert_honoured(controller, proof, steps=3000)
    else:
        assert proof.certificate.failure.witness is not None


def test_no_time_means_no_certificate_and_an_honest_bound(examples):
    certificate = certify(from_files(examples / "oscillator_f"), budget=Budget(deadline=0.0)).certificate
    assert certificate.verdict == "not_certified"
    assert "time limit" in certificate.failure.reason
    assert certificate.worst_case_error.upper >= EXPECTED["oscillator_f"]["error_at_least"]


def test_a_set_point_that_is_not_at_rest_is_blamed():
    problem = replace(damped(), set_point_residual=[1.0, 1.0])
    certificate = nncodegen.certify(problem, linear_network(riccati(problem)[1]), format="float64")
    assert (certificate.verdict, certificate.failure.condition) == ("not_certified", "set point")


def test_range_is_given_up_for_resolution_where_the_wide_code_fails(monkeypatch, tmp_path):
    """With a vast headroom, the first lowering spends nearly all of its bits on states outside the region."""
    monkeypatch.setattr("nncodegen.arithmetic.lowering.ENOUGH_BITS", 2)
    problem = replace(damped(), state_set=Polytope.box([-4, -1e6], [4, 1e6]))
    network = linear_network(riccati(problem)[1])
    output = nncodegen.generate(problem, network, output=tmp_path, format="int16")
    assert output.certificate.verdict == "exponentially_stable"
    assert nncodegen.check(tmp_path).failures == []
    wide = Lowering(Controller(problem, network), "int16", Budget()).on(mpc_levels(problem).whole)
    assert wide.errors.rounding.max() > 100 * output.certificate.implementation.rounding_error
