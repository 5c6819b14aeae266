"""An oversized input is refused from its size or its first rows. `benchmarks/oversized.py` has the times."""

import io
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from built_folders import scalar_problem
from plants import random_network

from nncodegen import InputError
from nncodegen.emit import network_to_onnx
from nncodegen.readers import problem_from_dict, read_network, read_problem

LARGE = np.broadcast_to(0.0, (2600, 2600))


def packed(save, **variables):
    stream = io.BytesIO()
    save(stream, **variables)
    return stream.getvalue()


def matlab(stream, **variables):
    scipy.io.savemat(stream, variables, do_compression=True)


FILES = {
    "bytes.csv": lambda: b"0.125," * 3_000_000,
    "rows.csv": lambda: b"0\n" * 2_000_000,
    "row.csv": lambda: b"0," * 2_000_000,
    "cells.csv": lambda: (b"0 " * 400 + b"\n") * 400,
    "packed.npz": lambda: packed(np.savez_compressed, A=LARGE),
    "bytes.npz": lambda: packed(np.savez_compressed, A=np.zeros((3000, 3000), np.int8)),
    "packed.mat": lambda: packed(matlab, A=LARGE),
    "sparse.mat": lambda: packed(matlab, A=scipy.sparse.eye(20_000, format="csc")),
    "octave.mat": lambda: (
        b"# name: A\n# type: matrix\n# rows: 1\n# columns: 2000000\n" + b" 0" * 2_000_000 + b"\n"
    ),
}


def refused(read, *arguments):
    """The message, once the memory is found to have stayed small."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"at most|too many") as refusal:
            read(*arguments)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    return str(refusal.value)


@pytest.mark.parametrize("name", FILES)
def test_a_matrix_in_a_file(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name]())
    assert "plant.A" in refused(problem_from_dict, scalar_problem(plant={"A": name, "B": 1}), tmp_path)


def test_a_matrix_that_is_written_out(tmp_path):
    (tmp_path / "p.toml").write_text(f"[plant]\nA = {[[0] * 1000] * 1000}")
    assert "p.toml" in refused(read_problem, tmp_path / "p.toml")
    assert "plant.A" in refused(problem_from_dict, scalar_problem(plant={"A": [[0] * 3000] * 3000, "B": 1}))


def test_a_network_with_too_many_neurons(tmp_path):
    (tmp_path / "n.onnx").write_bytes(
        network_to_onnx(random_network(np.random.default_rng(0), [2, 50_000, 1]))
    )
    assert "50,000 neurons" in refused(read_network, tmp_path / "n.onnx")


@pytest.mark.parametrize("name", ["packed.npz", "packed.mat"])
def test_a_long_log_beside_the_matrix_is_skipped(name, tmp_path):
    save = matlab if name.endswith("mat") else np.savez_compressed
    (tmp_path / name).write_bytes(packed(save, a_long_log=LARGE, A=np.array([[1.25]])))
    assert problem_from_dict(scalar_problem(plant={"A": name, "B": 1}), tmp_path).A == 1.25
    assert "a_long_log" in refused(
        problem_from_dict, scalar_problem(plant={"A": f"{name}:a_long_log", "B": 1}), tmp_path
    )


def test_the_largest_table_and_a_spreadsheets_empty_rows_are_read(tmp_path):
    F = np.random.default_rng(0).normal(size=(1024, 32))
    np.savetxt(tmp_path / "F.csv", F, delimiter=" , ")
    with (tmp_path / "F.csv").open("a") as file:
        file.write(",,,\n" * 100_000)
    limits = {"state": {"F": "F.csv", "g": 1}, "u_min": -1, "u_max": 1}
    tables = scalar_problem(plant={"A": np.eye(32) / 2, "B": np.ones(32)}, constraints=limits)
    assert np.array_equal(problem_from_dict(tables, tmp_path).state_set.F, F)
