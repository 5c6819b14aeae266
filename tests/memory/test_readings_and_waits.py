"""What the firmware is told: which readings are faults, how long a reference waits, the period and the rates."""

import subprocess

import numpy as np
import pytest
import uncertain_plants
from built_folders import copy_of
from built_folders import generated as spring
from memory_folders import generated, subject
from stored_proofs import edited_json, failure
from tracking_plants import CART, SENSORS, Firmware, changed, linear_law

import nncodegen
from nncodegen.arithmetic.readings import possible_readings
from nncodegen.cli import summary
from nncodegen.readers import problem_from_dict
from nncodegen.training.record import Candidate, Goals, Training


def is_fault(firmware, reading):
    firmware.reset(np.zeros(len(reading)))
    return bool(firmware.control(reading, [0.0])[1] & 1)


@pytest.mark.parametrize("format", ["float32", "int16"])
@pytest.mark.parametrize(("case", "ends"), [("sensors", [3.001]), ("reference", [3, 2])])
def test_a_reading_is_a_fault_just_where_the_limits_rule_it_out(case, ends, format):
    firmware = Firmware(generated(case, format), subject(case, format)[1])
    for edge in np.vstack([np.diag(ends), -np.diag(ends)]):
        assert [is_fault(firmware, share * edge) for share in (0.95, 1.0, 1.001, 3.0)] == [
            False,
            False,
            True,
            True,
        ]


def test_the_same_holds_with_vertices():
    step = uncertain_plants.compiled(uncertain_plants.generated("friction"))
    assert [step([0, speed])[1] for speed in (1.7, 1.701)] == [0, 1]


def test_a_limit_that_is_too_far_for_the_word_gets_a_note():
    tables = changed(CART, SENSORS, {"constraints": {"x_min": [-1e6, -2], "x_max": [3, 2]}})
    (note,) = nncodegen.certify(tables, linear_law(tables), format="int16").notes
    assert "reports some readings inside the limits as out of range: sensor 0 outside -" in note


def test_a_sensor_of_several_states_reads_as_far_as_the_corners():
    plant = problem_from_dict(changed(CART, {"constraints": {"state": {"F": [[1, 1]], "g": 4}}})).plant
    sensors, corners = (
        np.array([[1, 2], [1, 1], [0.5, 0]]),
        np.array([[-3, -2], [-3, 2], [3, -2], [3, 1], [2, 2]]),
    )
    true = np.array([(corners @ sensors.T).min(axis=0) - 0.1, (corners @ sensors.T).max(axis=0) + 0.1])
    beyond = (possible_readings(plant, sensors, np.full(3, 0.1)) - true) * [[-1], [1]]
    assert ((beyond >= 0) & (beyond < 1e-4)).all()


def test_the_wait_after_a_reset_is_named_and_cannot_be_forged(tmp_path):
    program, certificate = subject("sensors")
    assert certificate.tracking.warm_up == program.memory.warm_up
    tracked = certificate.tracking.model_copy(update={"warm_up": 49, "taken_share": 0.998})
    text = "\n".join(summary.of_certificate(certificate.model_copy(update={"tracking": tracked})))
    assert "from step 49 on, 99% are taken at once" in text and "up to 48 steps" in text
    assert f"longest wait       {tracked.most_wait} steps" in text
    folder = copy_of(generated("sensors"), tmp_path)
    with edited_json(folder / "certificate.json") as stored:
        stored["tracking"]["warm_up"] -= 1
    assert "tracking.warm_up" in failure(folder)


def test_the_harness_decides_whether_a_goal_for_the_cost_is_met():
    chosen = Candidate(
        hidden=(3,), flash_bytes=1, sampled_error=1.0, degradation=0.02, verdict="exponentially_stable"
    )
    goals = Goals(max_degradation=0.05, degradation_is_default=False)
    training = Training(
        goals=goals, seed=0, stop="done", missed=[], target_level=0, chosen=chosen, candidates=[], seconds=1
    )
    assert training.measured(0.03, 0.2).outcome_beside(0.03) == "It meets every goal."
    assert (
        "25% where the reference changes in mid-move (it has 141%)" in training.measured(0.03, 1.41).outcome
    )
    missed = training.measured(0.08, None)
    assert not missed.ok and "at most 5% (it has 8%)" in missed.outcome_beside(0.08)


def test_the_headers_give_the_period_and_the_rate_limits(tmp_path, tool):
    source = tmp_path / "main.c"
    source.write_text(
        '#include <stdio.h>\n#include "cart.h"\n#include "spring.h"\n'
        'int main(void) { printf("%g %g %g %g", SPRING_PERIOD, CART_PERIOD, 1-CART_DU_MIN_0, CART_DU_MAX_0); }'
    )
    subprocess.run(
        [tool("cc"), "-I", generated("rate"), "-I", spring(), source, "-o", tmp_path / "main"], check=True
    )
    assert subprocess.check_output(tmp_path / "main").split() == [b"0.1", b"0.2", b"1.5", b"0.5"]
