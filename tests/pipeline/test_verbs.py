"""The Python API from end to end, on small plants."""

import json
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
from built_folders import contents, copy_of, generated, linear_network, scalar_problem, starter, subject

import nncodegen
from nncodegen import InputError
from nncodegen.pipeline import shipping


def test_build_writes_the_folder_and_prints_nothing(tmp_path, capfd, tool):
    output = nncodegen.build(*starter(), output=tmp_path / "a b" / "out", cc=tool("gcc"))
    files = contents(output.folder)
    assert output.ok
    assert set(files) == {*output.files, "manifest.json"} > {"spring.c", "spring.h", "report.html"}
    assert json.loads(files["certificate.json"])["verdict"] == "exponentially_stable"
    harness = json.loads(files["harness.json"])
    assert harness["evaluations"] >= 100_000
    assert (harness["mismatches"], harness["passed"], type(harness["ns_per_evaluation"])) == (0, True, float)
    session = onnxruntime.InferenceSession(files["spring.onnx"])
    given = session.get_inputs()[0]
    x = np.array([[-4, -4]], np.float64 if "double" in given.type else np.float32)
    assert session.run(None, {given.name: x})[0].tolist() == [[1.0]]
    assert nncodegen.status(output.folder, *starter(), format="float32") == []
    assert capfd.readouterr() == ("", "")


def test_an_uncertified_run_takes_the_old_code_away(tmp_path):
    folder = copy_of(generated(), tmp_path)
    output = nncodegen.generate(starter()[0], linear_network([[3, 3]]), output=folder, guard="never")
    assert (output.ok, output.certificate.verdict) == (False, "not_certified")
    assert {path.name for path in folder.iterdir()} == {
        "certificate.json",
        "report.html",
        "manifest.json",
        "last-certified-network.onnx",
    }
    assert nncodegen.status(folder) == ["the last build failed; see report.html"]
    with pytest.raises(InputError, match="holds no code"):
        nncodegen.simulate(folder)


def test_code_that_fails_the_harness_is_not_shipped(tmp_path, monkeypatch, tool):
    sources = subject()[0]
    broken = sources["spring.c"].replace("int spring_self_test(", "int unused(")
    sources["spring.c"] = broken + "int spring_self_test(void) { return 1; }\n"
    monkeypatch.setattr(shipping, "emit_c", lambda *_, **__: sources)
    folder = copy_of(generated(), tmp_path)
    assert not nncodegen.build(*starter(), output=folder, evaluations=1000, cc=tool("gcc")).ok
    assert set(contents(folder)) == {
        "harness.json",
        "report.html",
        "manifest.json",
        "last-certified-network.onnx",
    }
    assert "failed its checks" in (folder / "report.html").read_text()


def test_bad_input_and_an_interrupt_leave_the_folder_alone(tmp_path):
    folder = copy_of(generated(), tmp_path)
    before = contents(folder)

    def interrupt(progress):
        if progress.step == "writing the report":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nncodegen.generate(*starter(), output=folder, progress=interrupt)
    with pytest.raises(InputError, match="maps 3 inputs"):
        nncodegen.generate(starter()[0], linear_network([[1, 2, 3]]), output=folder)
    with pytest.raises(InputError, match="did not write this file"):
        nncodegen.generate(*starter(), output=starter()[0].parent)  # spring.onnx there is the user's
    assert contents(folder) == before


def test_simulate_runs_the_sources_as_they_are_now(tmp_path, tool):
    folder = copy_of(generated(), tmp_path)
    source = folder / "spring.c"
    source.write_text(source.read_text() + "/* reviewed */\n")
    before = contents(folder)
    record = nncodegen.simulate(folder, evaluations=1000, cc=tool("clang"), cflags="-Os -std=c99")
    assert (record.passed, record.edited_files, record.flags) == (True, ["spring.c"], ["-Os", "-std=c99"])
    assert contents(folder) == before
    assert nncodegen.status(folder) == ["spring.c was edited or removed after it was certified"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda model: model["problem"]["A"][0].__setitem__(0, 0.5), "problem: it is not the one"),
        (lambda model: model["network"][0]["bias"].__setitem__(0, 0.5), "network: it is not the one"),
        (lambda model: model["program"]["state_upper"].__setitem__(0, 9.0), "program: it is not the one"),
        (lambda model: model.update(format_version=2), "format_version: it is 2"),
        (lambda model: model.pop("program"), "it is damaged"),
    ],
)
def test_simulate_refuses_a_model_that_the_certificate_does_not_cover(tmp_path, edit, message):
    path = copy_of(generated(), tmp_path) / "model.json"
    model = json.loads(path.read_text())
    edit(model)
    path.write_text(json.dumps(model))
    with pytest.raises(InputError, match=rf"model\.json: {message}"):
        nncodegen.simulate(path.parent)


def test_status_notices_other_inputs(tmp_path):
    assert nncodegen.status(generated(), scalar_problem(), linear_network([[1, 1]]), format="int16") == [
        "the problem has changed since it was certified",
        "the network has changed since it was certified",
        "the certificate is for float32, not int16",
    ]
    assert "nothing was built" in nncodegen.status(tmp_path)[0]


@pytest.mark.parametrize("engine", ["search", "scip"])
def test_bound_finds_known_values(engine):
    problem, network = scalar_problem(), linear_network([[-0.7]])
    P = max(np.roots([1, -1.44, -1]))  # the scalar Riccati equation
    gain = 1.2 * P / (1 + P)
    for quantity, value in {"mpc-gain": gain, "network-gain": 0.7, "error-gain": gain - 0.7}.items():
        bracket = nncodegen.bound(quantity, problem, network, engine=engine, norm=1)
        assert bracket.lower - 1e-6 <= value <= bracket.upper + 1e-6 <= value * 1.001
    raw = nncodegen.bound("error", problem, network, engine=engine, raw=True, over="feasible")
    assert raw.upper == pytest.approx(0.7 * 2 - 1, rel=1e-3)


def test_init_copies_examples_and_replaces_nothing(tmp_path, examples):
    written = nncodegen.init(tmp_path, example="oscillator_b")
    assert [path.read_bytes() for path in written] == [
        (examples / path.name).read_bytes() for path in written
    ]
    with pytest.raises(InputError, match="replaces no file"):
        nncodegen.init(tmp_path / "oscillator_b.toml")
    with pytest.raises(InputError, match=r"not one of .*oscillator_a"):
        nncodegen.init(tmp_path, example="../README")
    assert 'name = "controller"' in nncodegen.init(tmp_path / "1st try.toml")[0].read_text()


def test_the_example_in_the_manual_runs(tmp_path, monkeypatch, capsys, examples):
    manual = (examples.parent / "docs" / "python-api.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(manual.split("```python")[1].split("```")[0], {})
    assert capsys.readouterr().out.startswith("exponentially_stable")


def test_disturbed_loops_stay_in_the_certified_box_after_a_round_trip(tmp_path, tool):
    controller = subject()[1].controller
    problem = replace(controller.problem, process_disturbance=[1e-3, 2e-3], measurement_noise=[1e-3, 1e-3])
    output = nncodegen.generate(problem, controller.network, output=tmp_path, format="int32")
    assert min(output.certificate.implementation.ultimate_box) > 1e-3
    record = nncodegen.simulate(tmp_path, evaluations=10_000, cc=tool("gcc"))
    assert [check for check in record.checks if not check.holds] == []
