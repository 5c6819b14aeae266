"""The margin that the checker derives for each limit, against runs of the compiled C."""

import memory_folders
import numpy as np
import pytest
import uncertain_plants
from built_folders import copy_of, generated, linear_network, scalar_problem
from carts import CompiledLoop, cart, cruising
from stored_proofs import edited_json, reseal
from tracking_plants import Firmware, Rig

import nncodegen
from nncodegen.readers import problem_from_dict


def margins(folder):
    return np.array([each.margin for each in nncodegen.check(folder).margins])


def kept(tables, states):
    """How far the states stay inside each of the state limits."""
    limits = problem_from_dict(tables).state_set
    return (limits.g - np.asarray(states) @ limits.F.T).min(axis=0)


def test_on_a_region_it_is_the_distance_of_its_edge(tmp_path):
    """Saturated, x⁺ = 1.2x + u gets nearer from |x| < 5 alone. Under these limits the region is |x| ≤ 2."""
    tables = scalar_problem(constraints={"x_min": -2, "x_max": 3, "u_min": -9, "u_max": 9})
    assert nncodegen.generate(tables, linear_network(-0.8), output=tmp_path).ok
    upper, lower = nncodegen.check(tmp_path).margins
    assert (upper.signal, upper.side, upper.limit, lower.side, lower.limit) == ("x0", "upper", 3, "lower", -2)
    assert upper.margin == pytest.approx(1, abs=0.01) and 0 <= lower.margin < 0.01


def test_from_starts_it_allows_for_the_overshoot(tmp_path, tool):
    tables = cart(reach=4.4)
    assert nncodegen.generate(tables, cruising(), output=tmp_path / "out").ok
    loop = CompiledLoop(tmp_path / "out", tool("cc"))
    seen = kept(tables, np.vstack([loop.run([4.4 * sign, 0.95 * sign], 100)[0] for sign in (1, -1)]))
    proved = margins(tmp_path / "out")
    assert (proved <= seen).all() and seen[0] < 0.2 and proved[0] > seen[0] / 2


@pytest.mark.parametrize("case", ["all", "feedthrough"])
def test_with_a_memory_it_holds_under_any_reference(case):
    tables, folder, rng = memory_folders.CASES[case], memory_folders.generated(case), np.random.default_rng(0)
    firmware, both = Firmware(folder, memory_folders.subject(case)[1]), []
    for _ in range(20):
        rig = Rig(tables, firmware, rng)
        for step in range(60):
            reference = rig.tracking.range[rng.integers(2)] if step % 15 == 0 else reference  # noqa: F821
            before = rig.x
            rig.step(reference)
            both.append([*before, *rig.last])
    joint, proved = rig.problem.plant.joint_limits, margins(folder)
    seen = np.append(kept(tables, np.array(both)[:, : len(before)]), (joint.g - both @ joint.F.T).min(axis=0))
    assert (proved <= seen).all() and proved.max() > 0


@pytest.mark.parametrize("case", ["pendulum", "loaded", "friction"])
def test_on_uncertain_plants_it_holds_for_each(case):
    tables, output, rng = (
        uncertain_plants.CASES[case],
        uncertain_plants.generated(case),
        np.random.default_rng(0),
    )
    states = np.vstack([uncertain_plants.attacked(tables, output, rng, 20) for _ in range(8)])
    proved = margins(output.folder)
    assert (proved <= kept(tables, states)).all() and proved.max() > 0


def test_a_folder_that_fails_has_none(tmp_path):
    folder = copy_of(generated(), tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        certificate["region"]["level"] /= 100
    reseal(folder)
    assert len(margins(generated())) == 4 and not len(margins(folder))
