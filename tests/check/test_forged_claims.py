"""Forgeries that change several fields to agree with each other. Each claim in them is false."""

import re
from dataclasses import replace

import numpy as np
import onnx
import pytest
from built_folders import copy_of, generated, starter
from folder_oracle import Oracle
from plants import bent, damped, hexagonal, linear_network, problem_of, riccati
from scipy.linalg import solve_discrete_lyapunov
from stored_proofs import claim_of, edited_json, edited_proof, forge, parent_of, reseal, restate

import nncodegen
from nncodegen.model import Layer, Network
from nncodegen.mpc import lqr

pytestmark = pytest.mark.usefixtures("each_replay_once")


def failures(folder):
    return " ".join(nncodegen.check(folder).failures)


def honest(problem, network, folder, **options):
    output = nncodegen.generate(problem, network, output=folder, **options)
    assert output.ok and failures(folder) == ""
    return output.certificate


def test_a_clamp_on_an_idle_unit_which_the_c_applies_to_its_layer(tmp_path, tool):
    tool("cc")
    problem = problem_of([[1.1, 0.1], [0, 1]], [[0], [0.1]], [1, 30], [50])
    first, last = linear_network(riccati(problem)[1]).layers
    idle = Layer(np.vstack([[0, 1], first.weight]), [-29, 0, 0])
    network = Network((idle, Layer(np.c_[1e-3, last.weight], last.bias)))
    honest(problem, network, folder := tmp_path / "out", format="int32")
    with edited_json(folder / "model.json") as model:
        assert len(model["program"]["layers"][0]["upper"]) == 3
        model["program"]["layers"][0]["upper"][0] = 1
    forge(folder)
    assert "rounding" in Oracle(folder).refutations()
    assert "layer 1: it has a clamp that the generated code does not apply" in failures(folder)


@pytest.mark.parametrize(("table", "end"), [("conditions", "upper"), ("moves", "lower")])
def test_a_projection_whose_clamps_differ(table, end, tmp_path):
    honest(hexagonal(), bent(hexagonal()), tmp_path, format="int16")
    with edited_json(tmp_path / "model.json") as model:
        model["program"]["projection"][table][end][-1] -= np.sign(
            model["program"]["projection"][table][end][-1]
        ).item()
    forge(tmp_path)
    assert f"projection: {table}: its clamps differ" in failures(tmp_path)


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("program.layers.0.upper", [32767], "program: layer 1: upper: expected the shape"),
        ("program.layers.1.bias", [[0]], "program: layer 2: bias: expected the shape"),
        ("program.layers.0.shift", [14], "the shift is no whole number"),
        ("program.state_upper", [16384], "state_upper: expected the shape"),
        ("program.state_upper", [32767, 32767], "may not have fitted"),
        ("problem.state_set.g", [4.0], "state_set: g: expected the shape"),
        ("problem.measurement_noise", [-1.0, -1.0], "measurement_noise: a half-width is negative"),
        ("problem.set_point_residual", [0.1, 0.1], "route"),
        ("network.0.bias", [0.0], "network: layer 1|damaged"),
    ],
)
def test_a_model_that_says_what_no_code_does(path, value, cause, tmp_path):
    folder = copy_of(generated("int16"), tmp_path)
    with edited_json(folder / "model.json") as stored:
        *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
        for key in parents:
            stored = stored[key]
        stored[last] = value
    reseal(folder)
    assert re.search(cause, failures(folder))


def test_an_unbounded_polytope_of_inputs(tmp_path):
    honest(hexagonal(), bent(hexagonal()), tmp_path, format="int16")
    with edited_json(tmp_path / "model.json") as model:
        model["problem"]["input_set"] = {key: rows[:3] for key, rows in model["problem"]["input_set"].items()}
    assert "the input set is unbounded" in failures(tmp_path)


def test_a_contraction_in_a_norm_of_the_proofs_own(tmp_path, tool):
    """The loop is nearly deadbeat, so in a suitable norm it shrinks far faster than ½ xᵀPx does."""
    tool("cc")
    problem = problem_of([[1, 1], [0, 1]], [[0.5], [1]], [1, 1], [100], R=1e-3)
    K = riccati(problem)[1]
    certificate = honest(problem, [(K, [0.0])], folder := tmp_path / "out", format="float64")
    closed, P = problem.A + problem.B @ K, np.array(certificate.region.P)
    rate = 1.02 * np.abs(np.linalg.eigvals(closed)).max()
    shape = np.linalg.inv(np.linalg.cholesky(solve_discrete_lyapunov(closed.T / rate, np.eye(2)))).T
    shape *= 1.01 * np.sqrt(2 * certificate.origin.level / np.linalg.eigvalsh(shape.T @ P @ shape)[0])
    with edited_proof(folder) as argument:
        claim = claim_of(argument, "contraction")
        for key in ("norm", "lipschitz", "multiplier"):
            claim.pop(key, None)
        claim |= {"kind": "contraction by slopes", "rate": rate}
        claim["tree"] |= {"shape": shape.tolist(), "bound": [rate]}
    with edited_json(folder / "certificate.json") as claims:
        claims["origin"]["contraction"] = 1.001 * rate**2
    restate(folder)
    assert "contraction" in Oracle(folder).refutations()
    assert "the proof measures in another norm" in failures(folder)


def test_a_contraction_by_values_that_is_stated_too_fast(tmp_path):
    problem = problem_of([[1.1, 0.1], [0, 1]], [[0], [0.1]], [1, 1], [5], 5)
    K = riccati(problem)[1]
    pair = [(np.vstack([K, -3 * K]), [0, 0]), ([[1, -1 / 3]], [0])]
    assert honest(problem, pair, tmp_path).verdict == "exponentially_stable"
    with edited_proof(tmp_path) as argument:
        claim_of(argument, "contraction by steps")["rate"] = 0.5
    with edited_json(tmp_path / "certificate.json") as claims:
        claims["origin"]["contraction"] = 0.26
    restate(tmp_path)
    assert re.search(r"near the set point: batch \d+: cell \d+ is not closed", failures(tmp_path))


@pytest.mark.parametrize("function", ["input_limited_cost", "quadratic"])
def test_an_error_against_another_mpc_than_the_problems(function, tmp_path):
    folder = copy_of(generated(), tmp_path)
    with edited_json(folder / "certificate.json") as claims:
        assert claims["route"] == "error"
        claims["region"]["function"] = function
    with edited_json(folder / "model.json") as model:
        model["problem"]["terminal_weight"] = [[0, 0], [0, 0]]
    forge(folder)
    assert re.search("the MPC has another design", failures(folder))


def test_a_terminal_weight_that_only_nearly_solves_the_riccati_equation(tmp_path, monkeypatch):
    """The whole proof is honest about this P, and states the large residual that it needs."""
    solved = lqr._solved
    monkeypatch.setattr(lqr, "_solved", lambda *given: replace(found := solved(*given), P=found.P * 1.00002))
    problem = damped()
    assert nncodegen.certify(problem, bent(problem)).route == "error"
    refusal = nncodegen.generate(problem, bent(problem), output=tmp_path).certificate.failure
    assert (
        refusal.condition == "replay" and "terminal weight: the Riccati equation's residual" in refusal.reason
    )


def test_a_terminal_set_that_is_larger_than_the_invariant_set(tmp_path):
    problem = damped(horizon=1)
    certificate = honest(problem, bent(problem), tmp_path)
    assert certificate.region.function == "mpc_cost"
    with edited_json(tmp_path / "model.json") as model:
        model["problem"]["terminal_set"] = "lqr"
    with edited_json(tmp_path / "certificate.json") as claims:
        claims["lqr"]["g"] = [100 * limit for limit in claims["lqr"]["g"]]
    with edited_proof(tmp_path) as argument:
        claim_of(argument, "mpc cost")["searched"] = [False] * len(certificate.lqr.g)
    forge(tmp_path)
    restate(tmp_path)
    assert "lqr.F and lqr.g are not the LQR invariant set" in failures(tmp_path)


def test_a_rate_that_only_a_large_slack_makes_true(tmp_path):
    folder = copy_of(generated(), tmp_path)
    with edited_proof(folder) as argument:
        claim_of(argument, "mpc decrease")["slack"] *= 50
    reseal(folder)
    assert "the slack in the MPC's decrease" in failures(folder)


@pytest.mark.parametrize("format", ["float32", "int16"])
@pytest.mark.parametrize(
    ("key", "factor", "cause"),
    [
        ("limit", 1.05, "in radii"),
        ("factor", 0.99, "reaches outside"),
        ("layer.weight", 0.5, "in radii"),
        ("layer.upper", 0.5, "sum of squares"),
    ],
)
def test_a_region_test_that_accepts_too_much(format, key, factor, cause, tmp_path):
    folder = copy_of(generated(format), tmp_path)
    with edited_json(folder / "model.json") as model:
        stored, last = parent_of(model["program"]["region_test"], key)
        values = np.array(stored[last])
        stored[last] = (values * factor).astype(values.dtype).tolist()
    assert key == "factor" or "spring.c: line" in failures(folder)
    forge(folder)
    assert re.search(f"spring_in_region: .*{cause}", failures(folder))


def test_a_negative_limit_of_the_region_test_that_wraps_round_in_the_c(tmp_path, tool):
    tool("cc")
    folder = copy_of(generated("int16"), tmp_path)
    with edited_json(folder / "model.json") as model:
        model["program"]["region_test"]["limit"] = 2**31 - 1 - 2**32
    forge(folder)
    assert "in_region" in Oracle(folder).refutations()
    assert "its limit does not fit the type of the sum" in failures(folder)


def test_a_lone_carriage_return_which_hides_a_line_from_a_simulator(tmp_path):
    nncodegen.generate(*starter(), output=tmp_path, format="int16", verilog="pipelined")
    source = tmp_path / "rtl" / "spring_step.v"
    source.write_bytes(re.sub(rb"(//[^\n]*)\n", rb"\1\r", source.read_bytes(), count=1))
    reseal(tmp_path)
    assert "rtl/spring_step.v: line" in failures(tmp_path)


@pytest.mark.parametrize("file", ["nncodegen_controller.c", "nncodegen_controller.h"])
def test_firmware_that_is_bound_to_other_code(file, tmp_path):
    path = copy_of(generated(), tmp_path) / "firmware" / file
    path.write_text(path.read_text().replace("../spring", "../other"))
    reseal(path.parent.parent)
    assert f"firmware/{file}: line" in failures(path.parent.parent)


def test_an_onnx_file_with_other_operators(tmp_path):
    folder = copy_of(generated(), tmp_path)
    model = onnx.load(folder / "spring.onnx")
    model.opset_import[0].version = 1
    onnx.save(model, folder / "spring.onnx")
    reseal(folder)
    assert "spring.onnx: its graph" in failures(folder)


def test_what_is_printed_is_still_a_bound_and_what_is_not_replayed_is_named(tmp_path):
    problem = damped(mpc={"terminal_cost": "none"})
    certificate = honest(problem, bent(problem), tmp_path)
    result = nncodegen.check(tmp_path)
    text, shipped = " ".join(result.confirmed), certificate.implementation
    level, rounding, factor, box = (
        float(re.search(rf"{words} (\d[\d.e+-]*\d)", text)[1])
        for words in ("V ≤", "rounds by at most", "½xᵀPx by at most", "up to")
    )
    assert 0.9999 * certificate.region.level < level <= certificate.region.level
    proved = shipped.rounding_error, certificate.origin.contraction, max(shipped.ultimate_box)
    assert all(
        value <= shown < 1.02 * value for shown, value in zip((rounding, factor, box), proved, strict=True)
    )
    assert "worst_case_error" in result.unconfirmed
    assert "worst_case_error" not in nncodegen.check(generated()).unconfirmed
