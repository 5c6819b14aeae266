"""The harness passes the generated code, and each of its checks can fail."""

import re
from dataclasses import replace

import numpy as np
import pytest
from built_folders import subject

from nncodegen.harness import HostDevice, ToolError, run_on_host, run_trial
from nncodegen.harness.stimuli import extreme_states, initial_states
from nncodegen.prove import region_cost
from nncodegen.trusted.program.region_constants import with_region_test
from nncodegen.verify.query import Budget


def failed(device, program, certificate):
    trial = run_trial(device, program, certificate, 3000, 0, Budget())
    names = {check.name for check in trial.checks if check.holds is False}
    assert trial.passed == (not names)
    return names


class ModelDevice:
    """The model as a device, with a fault that changes (states, inputs, status)."""

    def __init__(self, program, certificate, fault=lambda x, u, status: (u, status)):
        self.step = lambda x: fault(x, *program.evaluate(x))
        self.in_region = program.in_region
        self.self_test = lambda: 0


def with_changed(record, part, **changes):
    return record.model_copy(update={part: getattr(record, part).model_copy(update=changes)})


@pytest.mark.parametrize(
    ("format", "compiler", "flags"),
    [("float32", "gcc", ["-O3", "-march=native"]), ("float64", "clang", []), ("int16", "gcc", None)],
)
def test_the_generated_code_passes(format, compiler, flags, tool):
    sources, program, certificate = subject(format)
    device = HostDevice(program, sources, tool(compiler), flags)
    record = run_on_host(device, program, certificate, 10_000, 0, Budget())
    assert [check for check in record.checks if not check.holds] == []
    assert record.evaluations >= 10_000
    assert record.mismatches == 0
    # In float64 the model's own sums may round just as the code's do.
    assert record.largest_rounding_error < 1e-2 and (record.largest_rounding_error > 0 or format == "float64")
    assert record.cost_degradation.compared == 100
    assert abs(record.cost_degradation.mean) < 0.05
    timing = record.timing.controller_ns
    assert 0 < record.ns_per_evaluation == timing.median <= timing.percentile_99_9 <= timing.maximum


def test_the_last_bit_of_one_weight_is_noticed(tool):
    sources, program, certificate = subject()
    weight = abs(program.layers[0].weight[0, 0])

    def value(literal):
        return np.float32(float.fromhex(literal) if "x" in literal else float(literal))

    literals = re.finditer(
        r"(0x[0-9a-f.]+p[-+]?\d+|\d+\.\d+(?:e[-+]?\d+)?)f", sources["spring.c"], re.IGNORECASE
    )
    start, end = next(found for found in literals if value(found[1]) == weight).span(1)
    nudged = float(np.nextafter(weight, np.float32(np.inf))).hex()
    sources["spring.c"] = sources["spring.c"][:start] + nudged + sources["spring.c"][end:]
    assert "bit_exact" in failed(HostDevice(program, sources, tool("gcc")), program, certificate)


FAULTS = {
    "none": (lambda x, u, status: (u, status), set()),
    "sign of zero": (lambda x, u, status: (np.where(u == 0, -u, u), status), {"bit_exact"}),
    "NaN accepted": (lambda x, u, status: (u, 0 * status), {"bit_exact", "status"}),
    "false alarm": (lambda x, u, status: (u, status | 1), {"bit_exact", "status"}),
    "NaN passed on": (
        lambda x, u, status: (np.where(np.isnan(x[:, :1]), x[:, :1], u), status),
        {"bit_exact", "input_limits"},
    ),
    "offset": (
        lambda x, u, status: (np.minimum(u + np.float32(0.01), 1), status),
        {"bit_exact", "rounding", "convergence"},
    ),
    "runaway": (
        lambda x, u, status: (np.nan_to_num(3 * x[:, :1]), status),
        {"bit_exact", "rounding", "convergence", "input_limits", "state_limits", "invariance"},
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_device_fails_the_right_checks(name):
    _, program, certificate = subject()
    fault, expected = FAULTS[name]
    assert failed(ModelDevice(program, certificate, fault), program, certificate) == expected


def test_the_self_test_and_the_region_test_can_fail():
    _, program, certificate = subject()
    device = ModelDevice(program, certificate)
    device.self_test, device.in_region = lambda: 3, lambda x: np.zeros(len(x), bool)
    assert failed(device, program, certificate) == {"self_test", "in_region"}


def test_a_false_certificate_is_refuted_though_the_bits_agree():
    _, program, true = subject()
    inner = np.array(true.region.inner_ellipsoid)
    error = {"lower": 0.0, "upper": 1e-3, "witness": [0.0, 0.0]}
    claims = {
        "state_limits": with_changed(true, "region", level=3 * true.region.level),
        "in_region": with_changed(true, "region", inner_ellipsoid=(inner / 3).tolist()),
        "rounding": with_changed(true, "implementation", rounding_error=1e-12),
        "invariance": with_changed(true, "region", P=[[1.0, 0.0], [0.0, 100.0]], horizon=0, level=1.0),
        "worst_case_error": type(true).model_validate(
            dict(true) | {"route": "error", "worst_case_error": error}
        ),
    }
    for check, certificate in claims.items():
        program = with_region_test(program, certificate.region.inner_ellipsoid)
        found = failed(ModelDevice(program, certificate), program, certificate)
        assert check in found
        assert "bit_exact" not in found


def test_a_box_that_is_too_small_is_refuted():
    _, program, true = subject("int16")
    certificate = with_changed(true, "implementation", ultimate_box=[1e-9, 1e-9])
    dithering = ModelDevice(program, certificate, lambda x, u, status: (np.where(u == 0, 1, u), status))
    assert "convergence" in failed(dithering, program, certificate)


def test_declared_disturbances_reach_the_plant():
    _, program, certificate = subject()
    for key in ("process_disturbance", "measurement_noise"):
        problem = replace(program.controller.problem, **{key: [0.01, 0.01]})
        disturbed = replace(program, controller=replace(program.controller, problem=problem))
        assert "convergence" in failed(ModelDevice(disturbed, certificate), disturbed, certificate)


def test_a_run_that_is_out_of_time_decides_nothing_about_convergence():
    _, program, certificate = subject()
    trial = run_trial(ModelDevice(program, certificate), program, certificate, 3000, 0, Budget(deadline=0))
    assert {check.name for check in trial.checks if check.holds is None} == {"convergence"}


def test_initial_states_include_the_edge_and_the_witnesses():
    _, program, certificate = subject()
    problem, level = program.controller.problem, certificate.region.level
    conditions = [certificate.conditions[0].model_copy(update={"witness": x}) for x in ([0.5, 0.25], [40, 0])]
    certificate = certificate.model_copy(update={"conditions": conditions})
    states = initial_states(problem, certificate, 100, np.random.default_rng(0))
    cost = region_cost(problem, certificate, states)
    assert cost.max() <= level * (1 + 1e-9)
    assert (cost > 0.99 * level).sum() > 50
    assert [0.5, 0.25] in states.tolist()
    assert (cost[(states[:, 1] == 0) & (states[:, 0] > 0)] > 0.99 * level).any()


def test_extreme_states_put_each_special_value_in_each_channel():
    _, program, _ = subject()
    states = extreme_states(program, np.full((1, 2), 0.5), 100, np.random.default_rng(0))
    for channel in (0, 1):
        alone = states[states[:, 1 - channel] == 0.5, channel]
        assert np.isnan(alone).any()
        assert {np.inf, -np.inf, np.finfo(np.float32).max} <= set(alone)


def test_a_missing_compiler_and_broken_sources_are_clear_errors(monkeypatch, tool):
    sources, program, _ = subject()
    with pytest.raises(ToolError, match=r"spring\.c.*error"):
        HostDevice(program, sources | {"spring.c": "not C"}, tool("gcc"))
    with pytest.raises(ToolError, match="could not be loaded"):
        HostDevice(program, sources | {"spring.c": ""}, tool("gcc"))
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr("nncodegen.harness.compiler.find_spec", lambda name: None)
    with pytest.raises(ToolError, match="no C compiler was found"):
        HostDevice(program, sources)
