"""What is certified holds for the C on plants that the tests integrate themselves, and false claims are refused."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from tracking_plants import changed
from uncertain_plants import CART, CASES, EXAMPLES, PENDULUM, attacked, box, generated, law, with_gains

import nncodegen
from nncodegen.model import Controller, Layer, Network
from nncodegen.prove.reachability import plant_failures as failures
from nncodegen.readers import problem_from_dict
from nncodegen.trusted.reachability.network_maps import network_maps
from nncodegen.trusted.rigorous.ball import Ball

STORED = Path(__file__).parent.parent / "stored"
STABLE, BOUNDED = "exponentially_stable", "ultimately_bounded"


@pytest.mark.parametrize(
    ("case", "format", "verdict"),
    [
        *(("pendulum", format, STABLE) for format in ("float32", "float64", "int16", "int32")),
        ("leaning", "float32", BOUNDED),
        ("map", "float32", STABLE),
        ("loaded", "float32", STABLE),
        ("loaded", "int16", STABLE),
        ("spring", "float32", BOUNDED),
        ("friction", "float32", STABLE),
    ],
)
def test_the_c_keeps_the_limits_and_ends_in_its_box(case, format, verdict):
    output, rng = generated(case, format), np.random.default_rng(0)
    certificate, steps = output.certificate, output.certificate.uncertain.settling_steps
    assert certificate.verdict == verdict and output.replay_seconds is not None
    assert ("equilibrium moves with the plant" in certificate.summary) == (verdict == BOUNDED)
    ends = np.abs([attacked(CASES[case], output, rng, steps + 20)[steps:] for _ in range(3)]).max(axis=(0, 1))
    assert (ends <= certificate.implementation.ultimate_box).all()
    assert verdict == STABLE or ends[0] > 0.1 * certificate.implementation.ultimate_box[0]


def test_the_certificate_says_that_limits_hold_at_the_sampling_instants():
    output = generated("pendulum")
    assert "at every sampling instant" in output.certificate.summary
    assert "sampling instants, and not between them" in (output.folder / "report.html").read_text(
        encoding="utf-8"
    )
    assert "sampling instant" not in generated("map").certificate.summary


@pytest.fixture(params=["sampled", "by the proof alone"])
def sampling(request, monkeypatch):
    """Without the runs' own refusals, so that the proof itself must say no."""
    monkeypatch.setattr("nncodegen.verify.search.subdivision.SALVAGE_SHARE", 0.002)
    if request.param != "sampled":
        monkeypatch.setattr(failures, "sampled_fault", lambda *_: None)
        monkeypatch.setattr(failures, "unstable_switching", lambda *_: None)
    return request.param == "sampled"


def test_certified_on_the_linearisation_but_not_on_the_equations(sampling):
    hardening = {
        "plant": {
            "equations": ["rate", "g * (angle + 4 * angle^3) + torque / mass"],
            "parameters": {"g": 19.62, "mass": 0.1},
        }
    }
    tables = changed(PENDULUM, hardening, box(0.6, 0.1))
    assert (
        nncodegen.certify(changed(tables, {"plant": {"prove": "linearisation"}}), law(tables)).verdict
        == STABLE
    )
    refused = nncodegen.certify(tables, law(tables))
    part = refused.start.shortfall
    assert (
        not refused.certified
        and "the loop on the equations breaks" in refused.summary
        and 0.3 < part.scale < 0.9
    )
    smaller = changed(tables, {"start": {"x_min": part.x_min, "x_max": part.x_max}})
    assert not sampling or nncodegen.certify(smaller, law(tables)).verdict == STABLE


def test_stable_at_each_vertex_but_not_when_they_switch(sampling):
    vertices = [{"A": [[0.3, 1.3], [0, 0.3]]}, {"A": [[0.3, 0], [1.3, 0.3]]}]
    tables = changed(CART, {"plant": {"A": [[0.3, 0.65], [0.65, 0.3]], "B": [0, 1]}}, box(0.1, 0.1))
    for vertex in vertices:
        assert (
            nncodegen.certify(
                changed(tables, {"plant": {"vertices": [vertex]}}), law(tables, [[0, 0]])
            ).verdict
            == STABLE
        )
    refused = nncodegen.certify(
        changed(tables, {"plant": {"vertices": vertices}}), law(tables, [[0, 0]]), time_limit=3
    )
    assert not refused.certified
    assert not sampling or "switches between plant.vertices[0] and [1]" in refused.summary


def test_a_fault_in_a_narrow_part_of_a_parameters_range_is_found():
    spike = "g * sin(angle) + torque / mass + 40 * angle * max(0, 1 - 2e6 * abs(mass - 0.1037))"
    tables = changed(PENDULUM, {"plant": {"equations": ["rate", spike]}}, box(0.3, 0.1))
    assert not nncodegen.certify(tables, law(tables), time_limit=2).certified


def test_a_jump_on_the_way_is_named_and_one_beyond_it_is_harmless():
    def with_jump(at):
        return changed(
            PENDULUM,
            {
                "plant": {
                    "equations": ["rate", f"g * sin(angle) + torque / mass + if_else(rate > {at}, 0.1, 0)"]
                }
            },
        )

    refused = nncodegen.certify(with_jump(1), law(PENDULUM))
    assert refused.failure.condition == "equations" and "if_else cannot be enclosed" in refused.summary
    assert nncodegen.certify(with_jump(2.5), law(PENDULUM)).verdict == STABLE


def test_a_start_outside_the_limits_is_named():
    refused = nncodegen.certify(changed(PENDULUM, box(0.1, 2.5)), law(PENDULUM))
    assert refused.start.shortfall.cause == "infeasible" and "outside the limits" in refused.summary


def test_kinks_at_the_set_point():
    K = np.array(law(PENDULUM)[0][0])
    network = [(np.vstack([K, -K]), np.zeros(2)), (np.array([[1.0, -1.1]]), np.zeros(1))]
    controller = Controller(problem_from_dict(PENDULUM), Network(tuple(Layer(*layer) for layer in network)))
    first, second = network_maps(controller, np.array([[-1.0, -2], [1, 2]]))
    for x in np.random.default_rng(0).uniform(-1, 1, (20, 2)):
        assert second(Ball(np.maximum(first(Ball(x)).mid, 0))).mid == pytest.approx(controller.network(x))
    assert nncodegen.certify(changed(PENDULUM, box(0.3, 0.1)), network, time_limit=60).verdict == STABLE


@pytest.mark.parametrize("case", ["reference", "observer"])
def test_vertices_with_a_memory(case, tmp_path):
    output = nncodegen.build(CASES[case], law(CASES[case]), output=tmp_path, evaluations=5000)
    assert output.ok and output.certificate.verdict == STABLE and output.replay_seconds is not None
    assert "hull of the vertices" in output.certificate.summary


def test_a_reference_whose_equilibrium_moves_with_the_plant():
    springs = {"A": [[1, 0.2], [-0.1, 0.9]], "B": [0, 0.2], "vertices": [{"B": [0, b]} for b in (0.19, 0.21)]}
    tables = changed(CASES["reference"], {"plant": springs})
    certificate = nncodegen.certify(tables, law(tables))
    assert certificate.verdict == BOUNDED and "equilibria move with the plant" in certificate.summary
    assert 0.01 < certificate.tracking.error[0] < 0.2


def test_the_design_trains_for_the_vertices(tmp_path):
    tables = tomllib.loads((EXAMPLES / "loaded_cart.toml").read_text())
    output, rng = nncodegen.build(tables, output=tmp_path, evaluations=5000), np.random.default_rng(0)
    assert output.ok and output.certificate.verdict == STABLE and output.replay_seconds is not None
    assert max(np.abs(attacked(tables, output, rng, 80))[:, 1].max() for _ in range(10)) > 0.93


def test_the_design_trains_on_the_equations(tmp_path):
    tables = changed(PENDULUM, {"constraints": {"x_min": [-1, -1], "x_max": [1, 1]}})
    assert not nncodegen.certify(tables, law(tables)).certified
    output = nncodegen.build(tables, output=tmp_path, evaluations=5000)
    assert (
        output.ok
        and output.certificate.verdict == STABLE
        and output.harness.on_nonlinear_plant.settled == 200
    )


def test_the_design_leaves_a_linear_law_that_a_vertex_cannot_bear():
    tables = changed(
        CART,
        {"plant": {"vertices": [{"B": [0.005, 0.1]}, {"B": [0.02, 0.4]}]}, "mpc": {"R": 1e-3}},
        box(0.1, 0.1),
    )
    assert nncodegen.certify(tables, law(tables)).failure.condition == "contraction"
    assert nncodegen.train(tables, max_degradation=1.0).certificate.verdict == STABLE


@pytest.mark.parametrize(
    ("tables", "narrower"),
    [
        (changed(PENDULUM, {"plant": {"parameters": {"g": 19.62, "mass": [0.05, 0.15]}}}), PENDULUM),
        (with_gains(CART, 0.9), with_gains(CART, 0.1)),
        (with_gains(CASES["reference"], 1.0), CASES["reference"]),
    ],
    ids=["equations", "vertices", "memory"],
)
def test_a_run_that_fails_on_a_true_plant_fails_the_build(tables, narrower, tmp_path, monkeypatch):
    """The harness gets wider plants than the proof, which stands for a proof that is wrong."""
    from nncodegen.mpc.true_plants import true_plants

    monkeypatch.setattr(
        "nncodegen.harness.audit.true_plants", lambda _: true_plants(problem_from_dict(tables))
    )
    output = nncodegen.build(narrower, law(narrower), output=tmp_path, evaluations=20_000)
    assert output.certificate.certified and not output.ok and not list(tmp_path.glob("*.c"))


def replayed(folder, *absent):
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); from nncodegen.cli import main; main()"
    )
    blas = {"OPENBLAS_CORETYPE": "Nehalem" if os.uname().machine == "x86_64" else "ARMV8"}
    run = subprocess.run(
        [sys.executable, "-c", script, "check", folder, "--json"],
        env=os.environ | blas,
        capture_output=True,
        text=True,
    )
    return run.returncode == 0 and json.loads(run.stdout)["passed"]


def test_check_needs_no_casadi_and_a_linear_problem_no_equations():
    absent = "casadi", "scipy", "nncodegen.mpc", "nncodegen.verify"
    assert replayed(generated("pendulum").folder, *absent)
    assert replayed(STORED / "v2_vertices_margin_float32", *absent, "nncodegen.trusted.equations")
    assert not replayed(generated("pendulum").folder, "nncodegen.trusted.equations")


def test_on_a_board_and_as_verilog(tmp_path, tool):
    for name in ("arm-none-eabi-gcc", "qemu-system-arm", "iverilog"):
        tool(name)
    options = {
        "format": "int16",
        "target": "cortex-m0",
        "verilog": "folded",
        "simulator": "iverilog",
        "fpga": "none",
    }
    output = nncodegen.build(PENDULUM, law(PENDULUM), output=tmp_path, evaluations=2000, **options)
    assert output.ok and output.harness.on_target.evaluations and output.harness.on_rtl.evaluations
    assert nncodegen.check(tmp_path).passed
