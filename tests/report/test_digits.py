"""What is printed of a range or of a comparison is true as it is printed."""

import re
from fractions import Fraction

import numpy as np
import pytest
from built_folders import starter
from carts import cart, cruising

import nncodegen
from nncodegen.report import wording
from nncodegen.trusted.rigorous.digits import range_ends

PLAIN = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", ",")


def value_of(text):
    return float(text.replace("\xa0×\xa010", "e").translate(PLAIN))


def ranges():
    rng = np.random.default_rng(0)
    for _ in range(500):
        middle, width = rng.normal() * 10.0 ** rng.integers(-8, 9), 10.0 ** rng.uniform(-13, 2)
        yield middle, middle + abs(middle) * width


@pytest.mark.parametrize("inward", [True, False])
@pytest.mark.parametrize("printed", [range_ends, wording.ends])
def test_the_ends_of_a_range_are_told_apart_and_rounded_to_the_safe_side(printed, inward):
    for lower, upper in ranges():
        first, last = map(value_of, printed(lower, upper, inward))
        assert (lower <= first < last <= upper) if inward else (first <= lower < upper <= last)
        assert abs(Fraction(last) - Fraction(first)) == pytest.approx(upper - lower, rel=0.01)


def test_typed_ends_are_shown_as_typed():
    assert range_ends(99999.5, 100000.5, inward=True) == ("99999.5", "100000.5")
    assert wording.ends(-np.inf, 0.123456, inward=False) == ("−∞", "0.123456")


def test_a_comparison_reads_as_it_holds():
    for lower, upper in [*ranges(), (0.83075, 0.83075), (1.0, np.nextafter(1.0, 2))]:
        for value, limit in ((lower, upper), (upper, lower)):
            shown, allowed = map(value_of, wording.compared(value, limit))
            assert (shown <= allowed) == (value <= limit) and allowed <= limit
        first, last = map(value_of, wording.ends_within(lower, upper, lower - (upper - lower) / 1e3, upper))
        assert lower - (upper - lower) / 1e3 <= first <= lower and upper <= last


def test_the_conditions_in_a_report(tmp_path):
    nncodegen.generate(cart(), cruising(), output=tmp_path)
    rows = re.findall(
        '<td class="n">([^<]+)</td>' * 2 + '<td class="n">[^<]+</td><td class="n"><span class="mark good',
        (tmp_path / "report.html").read_text(),
    )
    assert len(rows) > 1 and all(value_of(proved) <= value_of(limit) for proved, limit in rows)


def test_a_large_set_point_in_the_summary_the_report_and_the_header(tmp_path):
    tables = {
        "name": "vessel",
        "plant": {"A": [[1]], "B": [0.1]},
        "setpoint": {"x": [1e7]},
        "constraints": {"x_min": 1e7 - 0.75, "x_max": 1e7 + 0.75, "u_min": -2, "u_max": 2},
        "mpc": {"horizon": 3, "Q": 1, "R": 1},
        "start": {"x_min": 1e7 - 0.5, "x_max": 1e7 + 0.5},
    }
    output = nncodegen.generate(tables, [([[-1.0]], [1e7])], output=tmp_path, format="float64")
    assert "from 9999999.5 to 10000000.5" in output.certificate.summary
    assert "9999999.25 to 10000000.75" in (tmp_path / "vessel.h").read_text()
    assert "1.000000075" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("options", [{}, {"raw": True}, {"engine": "scip"}])
def test_the_error_of_a_network_that_is_the_mpc_starts_from_zero(options):
    bracket = nncodegen.bound("error", *starter(), over="lqr-set", **options)
    assert 0 <= bracket.lower <= bracket.upper < 1e-5 and np.isfinite(bracket.witness).all()
