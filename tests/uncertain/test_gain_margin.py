"""The proved margin holds for the C, and is below the gain at which the loop truly fails."""

import numpy as np
import pytest
from built_folders import scalar_problem
from tracking_plants import CART, Firmware, Rig, changed, linear_law
from uncertain_plants import CASES, attacked, compiled, generated, law

import nncodegen
from nncodegen.prove import gain_margin as search
from nncodegen.prove import region_cost, sample_region
from nncodegen.readers import problem_from_dict


@pytest.fixture(autouse=True)
def few_shares(monkeypatch):
    monkeypatch.setattr(search, "SHARES", (0.02, 0.1))


@pytest.mark.parametrize(("case", "format"), [("exact", "int16"), ("loaded", "float32"), ("map", "float32")])
def test_from_the_starts(case, format):
    output, rng = generated(case, format, gain_margin=True), np.random.default_rng(0)
    margin = output.certificate.gain_margin
    assert margin.share > 0 and margin.level is None and output.replay_seconds is not None
    for _ in range(6):
        assert (
            np.abs(attacked(CASES[case], output, rng, 400, margin.share)[-1]) <= margin.ultimate_box
        ).all()
    assert f"±{100 * margin.share:g}&nbsp;%" in (output.folder / "report.html").read_text(encoding="utf-8")


def test_on_a_region():
    output, problem = generated("region", gain_margin=True), problem_from_dict(CASES["region"])
    certificate, control, rng = output.certificate, compiled(output), np.random.default_rng(0)
    margin = certificate.gain_margin
    assert margin.share > 0 and margin.level == certificate.region.level and output.replay_seconds is not None
    for x in sample_region(problem, certificate, 12, rng, boundary=True):
        states, gain = [x], 1 + margin.share * rng.choice([-1, 1])
        for _ in range(100):
            states.append(problem.step(states[-1], gain * control(states[-1])[0]))
        costs = region_cost(problem, certificate, states)
        assert costs.max() <= margin.level and costs[-1] <= margin.floor


def test_with_a_reference(tmp_path):
    output, rng = (
        nncodegen.generate(CART, linear_law(CART), output=tmp_path, gain_margin=True),
        np.random.default_rng(0),
    )
    margin, firmware = output.certificate.gain_margin, Firmware(tmp_path, output.certificate)
    assert margin.share > 0 and nncodegen.check(tmp_path).passed
    for sign in (-1, 1):
        rig = Rig(
            changed(CART, {"plant": {"B": np.array(CART["plant"]["B"]) * (1 + sign * margin.share)}}),
            firmware,
            rng,
        )
        for step in range(500):
            rig.step([(-1) ** (min(step, 100) // 9)])
        assert abs(rig.outputs[0] + 1) <= margin.error[0]


@pytest.mark.parametrize("start", [{}, {"start": {"x_min": -0.3, "x_max": 0.3}}], ids=["region", "starts"])
def test_it_stops_short_of_the_gain_that_destabilises(start, monkeypatch):
    """x⁺ = 1.2x − 0.3gx is stable for g above 2/3."""
    monkeypatch.setattr(search, "SHARES", (0.2, 0.25, 0.34))
    tables = scalar_problem(**start)
    assert nncodegen.certify(tables, law(tables, [[-0.3]]), gain_margin=True).gain_margin.share in (0.2, 0.25)


def test_an_error_in_the_gain_acts_on_the_input_of_the_set_point_too():
    tables = scalar_problem(setpoint={"x": 0.5}, start={"x_min": 0.3, "x_max": 0.7})
    margin = nncodegen.certify(tables, law(tables, [[-1.2]]), gain_margin=True).gain_margin
    assert margin.share == 0.1 and 0.01 <= margin.ultimate_box[0] < 0.02


def test_with_many_inputs_and_a_polytope(tmp_path):
    tables = scalar_problem(plant={"A": [[1.1]], "B": [[0.3, 0.2, 0.2, 0.1]]})
    tables["constraints"] = {"x_min": -2, "x_max": 2, "u_min": -1, "u_max": 1}
    assert (
        nncodegen.generate(
            tables, law(tables), output=tmp_path, gain_margin=True
        ).certificate.gain_margin.share
        > 0
    )
    assert nncodegen.check(tmp_path).passed
    tables["plant"]["B"], tables["constraints"]["input"] = [[0.5, 0.3]], {"F": [[1, 1]], "g": [1.2]}
    assert (
        nncodegen.generate(
            tables, law(tables), output=tmp_path, gain_margin=True
        ).certificate.gain_margin.share
        > 0
    )
    assert nncodegen.check(tmp_path).passed


def test_none_is_stated_unless_asked_for_and_zero_where_none_is_proved(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "SHARES", (0.5,))
    tables = scalar_problem()
    network = law(tables, [[-0.3]])
    assert nncodegen.certify(tables, network).gain_margin is None
    assert (
        nncodegen.generate(tables, network, output=tmp_path, gain_margin=True).certificate.gain_margin.share
        == 0
    )
    assert nncodegen.check(tmp_path).passed
