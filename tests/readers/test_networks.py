import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from plants import damped, random_network
from readers.onnx_graphs import (
    FURTHER_KINDS,
    KINDS,
    Graph,
    assert_agrees_with_onnxruntime,
    random_graph,
    saved,
)
from scipy import io

from nncodegen.cli import main
from nncodegen.emit import emit_onnx
from nncodegen.model import Controller, InputError
from nncodegen.readers import read_network

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(60))
def test_random_graphs(seed, tmp_path):
    assert_agrees_with_onnxruntime(saved(random_graph(seed, KINDS.split()), tmp_path))


@pytest.mark.parametrize("seed", range(90))
def test_random_graphs_with_further_operators(seed, tmp_path):
    kinds = [*FURTHER_KINDS, "gemm", "matmul", "Relu", "Relu", "skip", "Clip"]
    assert_agrees_with_onnxruntime(saved(random_graph(seed, kinds), tmp_path))


def test_every_third_party_export(third_party):
    paths = sorted((third_party / "onnx").glob("*.onnx"))
    assert len(paths) >= 11
    for path in paths:
        assert_agrees_with_onnxruntime(path)


def dense(width=3, opset=13):
    graph = Graph(np.random.default_rng(1), opset, width)
    for kind in ("matmul", "Relu", "matmul"):
        graph.step(kind)
    return graph


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_precisions_and_a_fixed_batch(tmp_path, dtype):
    model = dense().model(batch=8)
    stored = [
        *model.graph.initializer,
        *(n.attribute[0].t for n in model.graph.node if n.op_type == "Constant"),
    ]
    for tensor in stored:
        tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(dtype), tensor.name))
    for value in (*model.graph.input, *model.graph.output):
        value.type.tensor_type.elem_type = stored[0].data_type
    assert_agrees_with_onnxruntime(saved(model, tmp_path), 1e-2 if dtype == np.float16 else 1e-13)


def test_opset_6_broadcasting_and_a_rank_4_input_to_gemm(tmp_path):
    graph, weight = Graph(np.random.default_rng(0), 6), np.arange(6.0).reshape(2, 3)
    graph.reshape(1, 3, 1, 1)
    graph.add("Sub", None, graph.constant([1, 2, 3]), broadcast=1, axis=1)
    graph.add("Gemm", None, graph.constant(weight), graph.constant([1, -1]), transB=1, broadcast=1)
    x = np.array([0.5, 4.0, -2.0])
    assert read_network(saved(graph.model(), tmp_path))(x) == pytest.approx(
        weight @ (x - [1, 2, 3]) + [1, -1]
    )


def test_local_functions(tmp_path):
    graph = dense()
    graph.add("Block", domain="local")
    model = graph.model()
    body = [helper.make_node("Relu", ["a"], ["b"]), helper.make_node("Sub", ["b", "a"], ["c"])]
    model.functions.append(helper.make_function("local", "Block", ["a"], ["c"], body, model.opset_import[:1]))
    model.opset_import.append(helper.make_opsetid("local", 1))
    assert_agrees_with_onnxruntime(saved(model, tmp_path))


def test_external_data_is_read_only_from_beside_the_model(tmp_path):
    (tmp_path / "inner").mkdir()
    path = saved(dense().model(), tmp_path, save_as_external_data=True, location="net.data", size_threshold=0)
    assert_agrees_with_onnxruntime(path)
    model = onnx.load(path, load_external_data=False)
    for tensor in model.graph.initializer:
        tensor.external_data[0].value = "../net.data"
    (tmp_path / "inner" / "net.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(InputError, match="not beside the model"):
        read_network(tmp_path / "inner" / "net.onnx")


def test_the_emitted_controller_reads_back(tmp_path):
    controller = Controller(damped(), random_network(np.random.default_rng(0), [2, 5, 1]))
    (tmp_path / "c.onnx").write_bytes(emit_onnx(controller))
    x = np.random.default_rng(0).uniform(-9, 9, (100, 2))
    np.testing.assert_allclose(read_network(tmp_path / "c.onnx")(x), controller(x), atol=1e-12)


def spoiled(kind):
    graph = dense(width=4 if kind != "size" else 3)
    if kind == "softplus":
        graph.add("Softplus")
    elif kind == "convolution":
        graph.reshape(1, 1, -1)
        graph.add("Conv", None, graph.random(1, 1, 1))
    elif kind == "square":
        graph.add("Mul", None, None)
    elif kind in ("nan", "infinite"):
        graph.add("Add", None, graph.constant([np.nan if kind == "nan" else np.inf]))
    elif kind == "shape":
        graph.add("MatMul", None, graph.random(7, 1))
    data = graph.model().SerializeToString()
    return data[: len(data) // 2] if kind == "truncated" else data


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("softplus", "(Softplus): Softplus is not supported"),
        ("convolution", "true convolution"),
        ("square", "multiplies two values"),
        ("nan", "NaN"),
        ("infinite", "infinite"),
        ("shape", "do not fit"),
        ("truncated", "truncated"),
        ("size", "the plant has 4 states"),
    ],
)
def test_bad_networks_exit_with_2_and_one_message(kind, words, tmp_path, examples, capsys, monkeypatch):
    (tmp_path / "bad.onnx").write_bytes(spoiled(kind))
    arguments = ["certify", str(examples / "oscillator_a.toml"), "--network", str(tmp_path / "bad.onnx")]
    monkeypatch.setattr("sys.argv", ["nncodegen", *arguments])
    with pytest.raises(SystemExit) as stopped:
        main()
    (message,) = capsys.readouterr().err.splitlines()
    assert stopped.value.code == 2
    assert "bad.onnx" in message and words in message


def test_arrays_in_files_and_in_python(tmp_path):
    network = random_network(np.random.default_rng(0), [2, *[4] * 10, 3])
    pairs = [(layer.weight, layer.bias) for layer in network.layers]
    named = {
        f"{key}{i}": array for i, pair in enumerate(pairs) for key, array in zip("Wb", pair, strict=True)
    }
    np.savez(tmp_path / "named.npz", **dict(sorted(named.items())))
    np.savez(tmp_path / "keras.npz", *(array.T for pair in pairs for array in pair))
    io.savemat(tmp_path / "named.mat", named)
    cells = np.empty((2, len(pairs)), object)
    for i, pair in enumerate(pairs):
        cells[0, i], cells[1, i] = pair
    io.savemat(tmp_path / "cells.mat", {"weights": cells[0], "biases": cells[1]})
    for source in (pairs, *tmp_path.iterdir()):
        assert read_network(source).digest() == network.digest()


def test_nothing_is_unpickled_or_ignored(tmp_path):
    np.savez(tmp_path / "pickled.npz", W1=np.array([{}], object), b1=np.zeros(1))
    np.savez(tmp_path / "scaled.npz", W1=np.eye(2), b1=np.zeros(2), mean=np.ones(2))
    np.savez(tmp_path / "misfit.npz", W1=np.ones((3, 2)), b1=np.zeros(4))
    (tmp_path / "cut.mat").write_bytes(b"MATLAB 5.0")
    expected = {
        "pickled.npz": "never loaded",
        "scaled.npz": "mean",
        "misfit.npz": "4 biases",
        "cut.mat": "damaged",
    }
    for name, words in (expected | {"net.pt": "torch.onnx.export", "gone.onnx": "No such file"}).items():
        with pytest.raises(InputError, match=f"{name}: .*{words}"):
            read_network(tmp_path / name)
