"""The report for each kind of result."""

import base64
import os
import re
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import guard_cases
import memory_folders
import numpy as np
import pytest
from built_folders import generated, linear_network, scalar_problem, subject

import nncodegen
from nncodegen.harness import HostDevice, run_on_host
from nncodegen.model import Layer, Network
from nncodegen.report import wording
from nncodegen.report.page import render_report
from nncodegen.trusted.formats.certificate import Failure
from nncodegen.trusted.program.numbers import Status
from nncodegen.verify.query import Budget


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.addresses = "", set(), []
        self.feed(html)
        self.text = " ".join(self.text.split())
        images = [address.partition("base64,")[2] for address in self.addresses if "base64," in address]
        self.figures = [" ".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in images]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data if self.lasttag != "style" else ""


def test_the_verdict_comes_first_and_the_page_needs_no_other_file():
    html, (_, _, certificate) = (generated() / "report.html").read_text(), subject()
    page = Page(html)
    order = ["Certified: exponentially stable", "What is assumed", "What is proved", "The region", "Hashes"]
    assert sorted(order, key=page.text.index) == order
    for text in [
        *certificate.hashes.values(),
        *(condition.statement for condition in certificate.conditions),
    ]:
        assert text in page.text
    assert all(address.startswith("data:") for address in page.addresses)
    assert not re.search(r"url\(|@import|<script", html)
    assert len(page.figures) == 2


def test_a_reduced_region_on_the_direct_route_shows_why_and_what_it_costs(tool):
    sources, program, certificate = subject()
    harness = run_on_host(HostDevice(program, sources, tool("gcc")), program, certificate, 1000, 0, Budget())
    failure = Failure(
        condition="c", reason="it rises", level=9, margin=-0.5, witness=[1, 2], advice=["Retrain."]
    )
    changed = certificate.model_copy(update={"route": "direct", "failure": failure})
    text = Page(render_report(program.controller, changed, program, harness, {})).text
    for part in (
        "direct route",
        "Why the region is no larger",
        "It rises.",
        "margin −0.5",
        "(1, 2)",
        "Retrain.",
    ):
        assert part in text
    assert f"difference costs {' '.join(wording.percent(harness.cost_degradation.mean).split())}" in text
    assert "Online QP" in text


def test_users_labels_stay_text():
    _, program, certificate = subject()
    label = "<script>$\\x$ & 角度"
    controller = replace(
        program.controller, problem=replace(program.controller.problem, state_names=(label, "v"))
    )
    page = Page(render_report(controller, certificate, program, None, {}))
    assert "script" not in page.tags
    assert all(label in text for text in (page.text, *page.figures))


def test_a_failure_with_one_state_shows_its_witness(tmp_path):
    nncodegen.generate(scalar_problem(), linear_network([[0.5]]), output=tmp_path, guard="never")
    page = Page((tmp_path / "report.html").read_text())
    assert all(part in page.text for part in ("Not certified", "What failed", "What to try", "✗ fails"))
    assert "Certified" not in page.text


def test_a_loop_that_is_only_bounded_is_not_called_stable(tmp_path):
    dead_zone = Network((Layer([[1.0], [-1.0]], [-0.02, -0.02]), Layer([[-0.8, 0.8]], [0.0])))
    output = nncodegen.generate(scalar_problem(), dead_zone, output=tmp_path)
    assert output.certificate.verdict == "ultimately_bounded"
    text = Page((tmp_path / "report.html").read_text()).text
    assert "ends near the set point" in text
    assert "exponentially stable" not in text


def test_five_states_one_of_them_unlimited(tmp_path):
    limits = np.array([np.inf, 1, 2, 3, 4])
    problem = scalar_problem(
        plant={"A": 0.5 * np.eye(5) + 0.1 * np.eye(5, k=-1), "B": np.eye(5, 1) + np.eye(5, 1, k=-4)},
        constraints={"x_min": -limits, "x_max": limits, "u_min": [-1], "u_max": [1]},
    )
    assert nncodegen.generate(problem, linear_network([[-0.2, 0, 0, 0, -0.1]]), output=tmp_path).ok
    page = Page((tmp_path / "report.html").read_text())
    assert all(f"x{i}" in figure for i in range(5) for figure in page.figures)
    assert "−∞" in page.text


def test_chromium_prints_it(tmp_path, tool):
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    command = [tool("chromium"), "--headless", "--disable-gpu", "--no-first-run", *offline]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    command += [f"--user-data-dir={tmp_path / 'profile'}", f"--print-to-pdf={tmp_path / 'report.pdf'}"]
    subprocess.run(
        [*command, (generated() / "report.html").as_uri()], check=True, capture_output=True, timeout=180
    )
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 6


@pytest.mark.parametrize(
    ("value", "upper", "lower"),
    [(0.12341, "0.1235", "0.1234"), (-2.00001e-7, "−2 × 10⁻⁷", "−2.001 × 10⁻⁷"), (1200.0, "1,200", "1,200")],
)
def test_bounds_are_rounded_outward(value, upper, lower):
    assert [wording.at_most(value).split(), wording.at_least(value).split()] == [upper.split(), lower.split()]


def test_a_reviewer_finds_the_problem_the_margins_and_the_duties():
    text = Page((generated() / "report.html").read_text()).text
    first_screen = text[: text.index("The problem")]
    assert "spring.toml" in first_screen and "at the sampling instants only" in first_screen
    for words in (
        "[A B] as given, in continuous time positionvelocityforce position010 velocity−1−11",
        "Q, on the states",
        "Its horizon is 5 steps",
        "every 0.1 s (SPRING_PERIOD)",
        "OUT_OF_RANGE (1)",
        "NOT_FINITE (2)",
        "Go to your safe state",
    ):
        assert words in text
    for each in nncodegen.check(generated()).margins:
        row = f"{each.side}{wording.exactly(each.limit)}{wording.at_least(each.margin, 3)}"
        assert " ".join(row.split()) in text


def test_with_a_memory_every_status_has_its_duty():
    text = Page((memory_folders.generated("all") / "report.html").read_text()).text
    guarded = Page((guard_cases.generated("reference") / "report.html").read_text()).text
    absent = [
        [each for each in Status if f"{each.name} ({each.value})" not in page] for page in (text, guarded)
    ]
    assert absent == [[Status.GUARDED, Status.OUTSIDE], [Status.WAITING]]
    assert "Rdu, on the inputs' changes" in text and "The sensors" in text
