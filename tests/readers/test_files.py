"""Matrices and weights from CSV, MATLAB, Octave and NumPy files."""

import struct
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import io
from scipy.io.matlab import MatlabObject

from nncodegen.model import InputError
from nncodegen.readers import problem_from_dict, read_network, read_problem, schema
from nncodegen.readers.values import Values

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parent.parent / "cases" / "files"
A, B = [[1, 0.5], [0, 1]], [[0.125], [0.5]]


def table(key, text, folder, inputs=None):
    """The text as this key of a problem with two states."""
    (folder / "m.csv").write_text(text, encoding="utf-8")
    values = Values(folder, inputs)
    values.array("plant.A", A)
    if key == "x_max":
        return values.vector("constraints.x_max", "m.csv", 2, "state").tolist()
    if key == "Q":
        return values.weight("mpc.Q", "m.csv", 2).tolist()
    return values.array("constraints.state.F" if key == "F" else f"plant.{key}", "m.csv").tolist()


@pytest.mark.parametrize(
    ("table_name", "key", "text", "expected"),
    [("mpc", "Q", "2,1\n1,2\n", [[2, 1], [1, 2]]), ("plant", "B", "1,0\n0,1\n", [[1, 0], [0, 1]])],
)
def test_whole_numbers_that_fit_are_read_as_columns_with_a_note(table_name, key, text, expected, tmp_path):
    tables = tomllib.loads((FILES / "decimal_comma.toml").read_text())
    tables["plant"]["B"] = B
    tables[table_name][key] = "m.csv"
    (tmp_path / "m.csv").write_text(text)
    problem = problem_from_dict(tables, tmp_path)
    assert getattr(problem, key).tolist() == expected
    assert "m.csv, line 1" in problem.notes[0] and "may be one number" in problem.notes[0]


def test_a_column_with_decimal_commas():
    assert read_problem(FILES / "decimal_comma.toml").B.tolist() == [[0.005], [0.1]]


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("A", "0,1\n0,0\n", [[0, 1], [0, 0]]),
        ("A", "1,0\n0,1\n", [[1, 0], [0, 1]]),
        ("A", "0,1\n-2.0,-3.0\n", [[0, 1], [-2, -3]]),
        ("A", "1,0;\n0,1;\n", [[1, 0], [0, 1]]),
        ("A", "1 0.5\n0 1\n", A),
        ("A", " 1.0e+00 \t 5.0e-01\n 0.0e+00 \t 1.0e+00\n", A),
        ("A", '"1","0,5"\n"0","1"\n', A),
        ("A", "1,000;0,500\n0,000;1,000\n", A),
        ("A", "1,125;0\n0;1\n", [[1.125, 0], [0, 1]]),
        ("A", "1.234,5;0\n0;1\xa0000\n", [[1234.5, 0], [0, 1000]]),
        ("A", '"1,234.5",0\n0,1\n', [[1234.5, 0], [0, 1]]),
        ("A", ",0,1\n0,1.0,0.5\n1,0.0,1.0\n", A),
        ("A", "Cart\n,,\n,1,0.5\n,0,1\n", A),
        ("B", "0,005\n0,1\n", [[0.005], [0.1]]),
        ("B", "B\n-0,5\n2\n", [[-0.5], [2]]),
        ("B", '"0,5"\n"1,5"\n', [[0.5], [1.5]]),
        ("B", "sep=;\n0,5\n1,5\n", [[0.5], [1.5]]),
        ("B", "0\n0.1\n", [[0], [0.1]]),
        ("B", "1.000\n2.500\n", [[1], [2.5]]),
        ("B", "1, 0\n0, 1\n", [[1, 0], [0, 1]]),
        ("B", "1.0,0\n0,1\n", [[1, 0], [0, 1]]),
        ("B", "1,0\n0,-1\n", [[1, 0], [0, -1]]),
        ("B", "left,right\n1,0\n0,1\n", [[1, 0], [0, 1]]),
        ("B", "0,0.5\n1,0.25\n", [[0, 0.5], [1, 0.25]]),
        ("B", ",force\n0,0.125\n1,0.5\n", B),
        ("B", '"","V1"\n"1",0.125\n"2",0.5\n', B),
        ("B", "state,force\nposition,0.125\nspeed,0.5\n", B),
        ("F", "1,0\n0,1\n-1,1\n", [[1, 0], [0, 1], [-1, 1]]),
        ("Q", "1,5\n0,25\n", [[1.5, 0], [0, 0.25]]),
        ("Q", "10 100\n", [[10, 0], [0, 100]]),
        ("x_max", "5,5\n2,5\n", [5.5, 2.5]),
        ("x_max", "0\n0.5\n", [0, 0.5]),
        ("x_max", "5.5,2\n", [5.5, 2]),
    ],
)
def test_shape_or_spelling_settles_a_table(key, text, expected, tmp_path):
    assert table(key, text, tmp_path) == expected


@pytest.mark.parametrize(("inputs", "expected"), [(2, [[1, 0], [0, 1]]), (1, [[1], [0.1]])])
def test_the_number_of_inputs_settles_a_table(inputs, expected, tmp_path):
    tables = tomllib.loads((FILES / "decimal_comma.toml").read_text())
    tables["mpc"]["R"] = [[2]]  # which stands for any number of inputs
    assert schema.parse(tables).stated_inputs is None
    tables["constraints"]["u_max"] = [1] * inputs
    assert table("B", "1,0\n0,1\n", tmp_path, schema.parse(tables).stated_inputs) == expected


@pytest.mark.parametrize(
    ("key", "text", "words"),
    [
        ("B", "0,5\n0,1\n", "line 1: '0,5' may be one number or several; write it as 0.5, or as 0; 5"),
        ("B", "Force, N\n0,5;\n0,1;\n", "line 2: '0,5' may be one number"),
        ("B", "1 500\n2 500\n", "line 1: '1 500' may be one number"),
        ("B", "1,000\n2,500\n", "line 1: '1,000' may be 1 or 1000; write it as 1.0000 or as 1000"),
        ("A", "1,250\t0\n0\t1\n", "line 1: '1,250' may be 1.25 or 1250"),
        ("A", "1.250;0,5\n0;1\n", "line 1: '1.250' may be 1.25 or 1250"),
        ("B", "1,000.5\n2,000.5\n", "line 1: .* thousands separator"),
        ("B", "1,0\n1\n", "line 2: it has 1 numbers, not 2"),
        ("A", "0,1\n1.0,0.5\n0.0,1.0\n", "line 1: '0, 1' may be titles"),
        ("F", "0,1\n1.0,0.5\n", "line 1: '0, 1' may be titles"),
        ("B", "0,0.0\n1,0.5\n", "line 1: '0, 1' may be an index"),
        ("B", ",force\n3,0.125\n7,0.5\n", "line 2: '3' may be a row's label"),
        ("F", "1/2,1/4\n1,0.5\n", "line 1: '1/2' is not a number"),
        ("B", "0.5,#N/A\n0.5,#DIV/0!\n", "line 1: '#N/A' is not a number"),
        ("B", "force\n", "it holds no numbers"),
        ("x_max", "limit\nn/a\n2\n", "line 2: 'n/a' is not a number"),
        ("x_max", "limit\n\n2\n", "line 2: a number may be missing"),
        ("B", "left,right\n0.5,\n1,\n", "line 2: it has no number under 'right'"),
    ],
)
def test_a_doubt_names_the_line_and_the_value(key, text, words, tmp_path):
    with pytest.raises(InputError, match=f"m.csv: {words}"):
        table(key, text, tmp_path)


@pytest.mark.parametrize(
    ("key", "name"),
    [("B", "A"), ("B", "Ad"), ("A", "b"), ("c", "C"), ("R", "Q"), ("x_min", "xmax"), ("B", "sys.A")],
)
def test_an_only_variable_with_another_keys_name_must_be_asked_for(key, name, tmp_path):
    io.savemat(tmp_path / "p.mat", {"sys": {"A": A}} if "." in name else {name: A})
    with pytest.raises(InputError, match=f'no variable {key!r}.*write "p.mat:{name}"'):
        Values(tmp_path).array(f"table.{key}", "p.mat")
    assert Values(tmp_path).array(f"table.{key}", f"p.mat:{name}").tolist() == A


@pytest.mark.parametrize("name", ["Bd", "b", "arr_0", "actuators", "data"])
def test_any_other_only_variable_is_taken(name, tmp_path):
    np.savez(tmp_path / "p.npz", **{name: B})
    assert Values(tmp_path).array("plant.B", "p.npz").tolist() == B


def test_fields_of_structs(tmp_path):
    io.savemat(tmp_path / "p.mat", {"sys": {"A": A, "inner": {"B": B}}, "old": {"A": np.eye(2)}})
    values = Values(tmp_path)
    assert values.array("plant.A", "p.mat:sys.A").tolist() == A
    assert values.array("plant.B", "p.mat").tolist() == B
    with pytest.raises(InputError, match=r"no variable 'A'; it has sys\.A, sys\.inner\.B, old\.A"):
        values.array("plant.A", "p.mat")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, A) for name in ("A", "thin", "low")),
        ("B", B),
        ("Q", [[1, 0], [0, 1]]),
        ("R", [[2]]),
        ("whole", [[1, 2], [3, 4]]),
        ("sys.A", [[2, 1], [0, 2]]),
        ("sys.inner.B", [[0.25], [1]]),
        ("last", [[7, 8]]),
    ],
)
def test_text_that_octave_saved(name, expected):
    assert Values(FILES).array("mpc.Q", f"octave_text.mat:{name}").tolist() == expected


def matlab_object():
    """A v5 file with an ss model `sys`, in the opaque form of MATLAB's present classes."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    return (
        b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + element(14, flags(17) + names + element(14, handle))
    )


@pytest.mark.parametrize(
    ("content", "choice", "words"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", "", "v7.3.*save it with -v7"),
        (b"\x89HDF\r\n\x1a\n", "", "HDF5.*save it with -v7"),
        (b"Octave-1-L\0", "", "Octave's binary format"),
        (b" 1.0e+00 5.0e-01\n", "", "save -ascii"),
        (matlab_object(), "", "ssdata"),
        (matlab_object(), ":sys.A", "ssdata"),
        ({"sys": MatlabObject(np.array([[(1.0,)]], [("A", object)]), "ss")}, ":sys.A", "ssdata"),
        ((FILES / "octave_text.mat").read_bytes(), ":z", "complex matrix"),
        ((FILES / "octave_text.mat").read_bytes(), ":many.A", "array of structs"),
        ((FILES / "octave_text.mat").read_bytes()[:-5], "", "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(content, choice, words, tmp_path):
    if isinstance(content, dict):
        io.savemat(tmp_path / "p.mat", content)
    else:
        (tmp_path / "p.mat").write_bytes(content)
    with pytest.raises(InputError, match=f"plant.A: .*p.mat: .*{words}"):
        Values(tmp_path).array("plant.A", f"p.mat{choice}")


def layers(*widths):
    rng = np.random.default_rng(0)
    return [(rng.normal(size=(m, n)), rng.normal(size=m)) for n, m in pairwise(widths)]


def named(pairs, names, weight="weight", bias="bias"):
    return {
        f"{name}{key}": array
        for name, pair in zip(names, pairs, strict=True)
        for key, array in zip((weight, bias), pair, strict=True)
    }


def test_layers_are_paired_and_ordered_by_their_names(tmp_path):
    pairs = layers(2, *[3] * 11, 1)
    torch = named(pairs, [*(f"fc{i}." for i in range(11)), "out."])
    keras = named(
        [(w.T, b) for w, b in pairs], ["dense/", *(f"dense_{i}/" for i in range(1, 12))], "kernel:0", "bias:0"
    )
    unnamed = {f"arr_{i}": array for i, array in enumerate(torch.values())}
    for name, arrays in (("torch", torch), ("keras", keras), ("unnamed", unnamed)):
        np.savez(tmp_path / f"{name}.npz", **dict(sorted(arrays.items())))
    mixed = named(pairs, [f"{letter}_" for letter in "zyxabcdefghi"])
    np.savez(tmp_path / "mixed.npz", **{key: mixed[key] for key in [*list(mixed)[::2], *list(mixed)[::-2]]})
    io.savemat(
        tmp_path / "struct.mat",
        {"net": {f"{k}{i}": a for i, p in enumerate(pairs) for k, a in zip("Wb", p, strict=True)}},
    )
    for path in tmp_path.iterdir():
        assert read_network(path).digest() == read_network(pairs).digest(), path.name


def test_a_network_that_octave_saved():
    assert read_network(FILES / "octave_network.mat")([1, -1]).tolist() == [8 * 1 + 9 * 2 + 4]


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        (named(layers(2, 3, 3, 3, 1), ["first_", "fourth_", "second_", "top_"]), "give the order"),
        ({"W1": np.eye(2), "W2": np.eye(2), "b2": np.ones(2), "b3": np.ones(2)}, "W1: none of b2, b3"),
        (
            {"a.weight": np.eye(2), "a.weight_scale": np.eye(2), "a.bias": [1, 1], "z.bias": [1, 1]},
            "weight_scale",
        ),
    ],
)
def test_doubtful_weights_are_refused(arrays, words, tmp_path):
    np.savez(tmp_path / "net.npz", **arrays)
    with pytest.raises(InputError, match=f"net.npz: .*{words}"):
        read_network(tmp_path / "net.npz")
