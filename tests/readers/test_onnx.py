"""What ONNX allows beyond a plain chain of layers: read as onnxruntime runs it, or refused by cause."""

from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from readers.onnx_graphs import assert_agrees_with_onnxruntime, saved, written

from nncodegen.model import InputError
from nncodegen.readers import read_network

pytestmark = pytest.mark.filterwarnings("error")

EXPORTS = Path(__file__).parent.parent / "cases" / "inputs" / "onnx"
READABLE = """einsum ppo_policy quantised_weights reduce_sum reordered_states sparse_weights view_opset11 wide_clamp
zeros_like"""
DECODES_NARROW_TYPES = tuple(map(int, onnx.__version__.split(".")[:2])) >= (1, 19)
V = "float[4] v = {0.5, -1, 2, 3}"
M = "float[2,4] m = {1, -2, 3, 4, 0.5, 6, -7, 8}"
NORM = f"{V}, float[4] p = {{1, 2, 3, 4}}"


@pytest.mark.parametrize("name", READABLE.split())
def test_exports(name):
    assert_agrees_with_onnxruntime(EXPORTS / f"{name}.onnx")


def test_an_export_in_training_mode():
    with pytest.raises(InputError, match=r"BatchNormalization.*training mode"):
        read_network(EXPORTS / "training_batch_norm.onnx")


@pytest.mark.parametrize(
    ("opset", "constants", "body"),
    [
        (18, V, "i = Cast<to=7>(v) c = CastLike(i, x) y = Add(x, c)"),
        (18, V, "h = Cast<to=10>(v) c = CastLike(x, v) d = CastLike(h, c) y = Mul(c, d)"),
        (18, "double[1] v = {16777217}, double[1] w = {16777216}",
         "c = CastLike(v, x) d = Cast<to=11>(c) e = Sub(d, w) f = Cast<to=1>(e) y = Add(x, f)"),
        (18, "int64[4] a = {7, -7, 7, -7}, int64[4] b = {2, 2, -2, -2}",
         "q = Div(a, b) c = Cast<to=1>(q) y = Mul(x, c)"),
        (9, V, "c = Clip<min=0.0, max=2.5>(v) y = Mul(x, c)"),
        (9, "", "y = Slice<starts=[1], ends=[3], axes=[1]>(x)"),
        (11, "", "a, y = Split<axis=1, split=[1, 3]>(x)"),
        (18, "", "p = Concat<axis=1>(x, x) a, b, c = Split<axis=1, num_outputs=3>(p) y = Concat<axis=1>(c, a)"),
        (11, V, "u = Unsqueeze<axes=[2, 0]>(v) s = Squeeze<axes=[2]>(u) y = Mul(x, s)"),
        (9, f"{NORM}, {M}", "n = BatchNormalization(m, v, v, v, p) w = Transpose(n) y = MatMul(x, w)"),
        (7, "float[2,2] p = {1, 2, 3, 4}, int64[3] r = {1, 2, 2}",
         "a = Reshape(x, r) b = BatchNormalization<spatial=0>(a, p, p, p, p) y = Flatten(b)"),
        (18, M, "n = LpNormalization<p=1, axis=0>(m) y = Gemm<transB=1>(x, n)"),
        (18, "float[1] one = {1}, float zero = {0}", "z = Mul(x, zero) o = Add(z, one) q = Div(x, o) y = Mul(o, q)"),
        (18, "int64[2] r = {1, 2}", "y = Tile(x, r)"),
        (18, "int64[2] r = {2, 2}", "a = Reshape(x, r) t = Trilu<upper=0>(a) y = Flatten<axis=0>(t)"),
        (18, "int64[2] p = {2, 1}, int64[1] a = {-1}", 'y = Pad<mode="reflect">(x, p, , a)'),
        (18, "int64[1,2] i = {3, 0}, float[1,2] u = {5, 6}", "y = ScatterElements<axis=1>(x, i, u)"),
        (18, "int64[1,2,1] i = {3, 0}", "y = GatherND<batch_dims=1>(x, i)"),
        (18, "int64[2] i = {3, 0}", "y = ai.onnx.ml.ArrayFeatureExtractor(x, i)"),
        (18, "bool[4] c = {1, 0, 0, 1}", "y = Compress<axis=1>(x, c)"),
        (18, "", "y = ReduceSum<noop_with_empty_axes=1>(x)"),
        (18, "", "y = ReduceMean(x)"),
        (18, "", "y = HardSigmoid(x)"),
        (18, "float e = {1}", "y = Pow(x, e)"),
        (18, "", "m = ReduceMean<keepdims=0>(x) y = Clip(x, m)"),
        (18, "float[1,1] w = {-1e20}", "c = Concat<axis=1>(x, w) y = ReduceMax(c)"),
        (18, "float a = {1}, float b = {-1}", "c = Clip(x, a, b) y = Add(x, c)"),
        (7, "", "y = Dropout<ratio=0.5>(x)"),
        (18, "int64 n = {1}", "e = SequenceEmpty() s = SequenceInsert(e, x) r = Relu(x) t = SequenceInsert(s, r, n)"
         " l = SequenceLength(t) k = Sub(l, n) y = SequenceAt(t, k)"),
        (18, "int64 four = {4}", "s = Size(x) c = Equal(s, four) y = If(c) <"
         "then_branch = a () => (float[1,4] r) <float[1] w = {3}> { t = Mul(x, w) r = Relu(t) },"
         "else_branch = b () => (float[1,4] t) { t = Tanh(x) }>"),
        (21, "int8[4,2] q = {1, -2, 3, 4, 5, -128, 127, 8}, float[2,2] s = {0.1, 0.2, 0.3, 0.4},"
         " int8[2,2] z = {1, 2, 3, 4}",
         "w = DequantizeLinear<axis=0, block_size=2>(q, s, z) y = MatMul(x, w)"),
        (13, "int32[4] q = {100000, -2, 3, 4}, float s = {0.001}", "b = DequantizeLinear(q, s) y = Add(x, b)"),
        (13, f"{V}, float s = {{0.01}}", "q = QuantizeLinear(v, s) w = DequantizeLinear(q, s) y = Mul(x, w)"),
    ],
)  # fmt: skip
def test_operators(opset, constants, body, tmp_path):
    assert_agrees_with_onnxruntime(saved(written(body, opset, constants), tmp_path))


def test_a_function_takes_its_default_attributes(tmp_path):
    head = '<domain: "local", opset_import: ["": 18, "local": 1]>'
    functions = f"""{head} Leak <slope: float = 0.5> (a) => (b) {{ b = LeakyRelu<alpha: float = @slope>(a) }}
        {head} Twice (a) => (c) {{ b = local.Leak(a) c = local.Leak<slope = 0.25>(b) }}"""
    network = read_network(saved(written("y = local.Twice(x)", functions=functions), tmp_path))
    assert network([-8, 1, 0, -16]).tolist() == [-1, 1, 0, -2]


def test_a_sparse_constant(tmp_path):
    model = written("y = MatMul(x, w)")
    values, places = numpy_helper.from_array(np.float32([2, -3])), numpy_helper.from_array(np.int64([1, 6]))
    sparse = helper.make_sparse_tensor(values, places, [4, 2])
    model.graph.node.insert(0, helper.make_node("Constant", [], ["w"], sparse_value=sparse))
    assert read_network(saved(model, tmp_path))([1, 10, 100, 1000]).tolist() == [-3000, 2]


def test_opset_6_aligns_constants_and_slopes_with_an_axis(tmp_path):
    constants = "int64[3] r = {1, 2, 2}, float[2] s = {0.5, 2}, float[1,2,2] c = {1, 2, 3, 4}"
    body = "a = Reshape(x, r) b = PRelu(a, s) d = Mul<broadcast=1, axis=1>(c, s) e = Add(b, d)"
    body += " y = Dropout<is_test=1>(e)"
    network = read_network(saved(written(body, 6, constants), tmp_path))
    assert network([-2, -4, -1, 1]).tolist() == [-0.5, -1, 4, 9]


@pytest.mark.parametrize("element", [TensorProto.BFLOAT16, TensorProto.FLOAT8E4M3FN, TensorProto.INT4])
def test_weights_of_narrow_types_are_never_read_as_their_bits(element, tmp_path):
    widen = "Cast<to=1>(q)" if element == TensorProto.BFLOAT16 else "DequantizeLinear(q, s)"
    model = written(f"w = {widen} y = Mul(x, w)", 21, "float s = {1}")
    model.graph.initializer.append(helper.make_tensor("q", element, [4], [1, -2, 3, -4]))
    if DECODES_NARROW_TYPES:
        assert read_network(saved(model, tmp_path))(np.ones(4)).tolist() == [1, -2, 3, -4]
    else:
        with pytest.raises(InputError, match=r"needs onnx 1\.19"):
            read_network(saved(model, tmp_path))


@pytest.mark.skipif(not DECODES_NARROW_TYPES, reason="bfloat16 needs onnx 1.19")
def test_a_model_in_bfloat16(tmp_path):
    body = "a = MatMul(x, w) b = Relu(a) c = Cast<to=16>(b) d = Gemm<transA=1>(w, w) y = Gemm(c, d, d)"
    model = written(body, given="bfloat16[1,2] x", result="bfloat16[?,?] y")
    model.graph.initializer.append(helper.make_tensor("w", TensorProto.BFLOAT16, [2, 1], [1.5, -2]))
    assert read_network(saved(model, tmp_path))([[4, 1], [0, 1]]).tolist() == [[31.25], [6.25]]


@pytest.mark.parametrize(
    ("opset", "constants", "body", "words"),
    [
        (18, "", "h = Cast<to=10>(x) y = Cast<to=1>(h)", "casts the signal to float16"),
        (18, "", "h = Cast<to=16>(x) y = Cast<to=1>(h)", "casts the signal to bfloat16"),
        (18, "int32 i = {0}", "h = CastLike(x, i) y = Cast<to=1>(h)", "casts the signal to int32"),
        (18, "float v = {300}", "i = Cast<to=3>(v) c = Cast<to=1>(i) y = Add(x, c)", "int8, which cannot hold"),
        (18, "float s = {0.1}", "q = QuantizeLinear(x, s) y = DequantizeLinear(q, s)", "rounds the signal"),
        (15, NORM, "y, a, b = BatchNormalization<training_mode=1>(x, v, v, v, p)", "training mode"),
        (6, NORM, "y = BatchNormalization(x, v, v, v, p)", "training mode"),
        (6, "", "y = Dropout(x)", "training mode"),
        (18, f"{V}, float r = {{0.5}}, bool t = {{1}}", "d = Dropout(v, r, t) y = Add(x, d)", "training mode"),
        (18, "", "n = RandomNormal<shape=[4], seed=1.0>() y = Add(x, n)", "random numbers"),
        (18, "", "n = RandomUniformLike(x) y = Add(x, n)", "random numbers"),
        (18, "int64 a = {1}, int64 b = {0}", "q = Div(a, b) c = Cast<to=1>(q) y = Add(x, c)", "divides by zero"),
        (18, V, "n = Log(v) y = Add(x, n)", "NaN or infinite"),
        (18, V, "c = Greater(x, v) y = Where(c, x, v)", "decides on the state"),
        (18, "", 'y = Einsum<equation="bi,bi->b">(x, x)', "multiplies two values"),
        (18, V, "y = Div(v, x)", "divides by a value that depends"),
        (18, "int64[1] k = {2}", "y, i = TopK(x, k)", "TopK is supported on constants only"),
        (18, "", "y = Clip<max=1.0>(x)", "no attribute 'max' of it in opset 18"),
        (18, "", "y = local.Relu(x)", "domain 'local'"),
        (18, "", "y = SplitToSequence<axis=1>(x)", "is a sequence"),
        (18, "int64[1,2] i = {3, 3}, float[1,2] u = {5, 6}",
         "y = ScatterElements<axis=1>(x, i, u)", "one entry twice"),
        (18, "int64[1] a = {-1}, int64[1] e = {9223372036854775807}", "y = Slice(x, a, e, a, a)", "runtimes differ"),
    ],
)  # fmt: skip
def test_refusals_name_the_cause(opset, constants, body, words, tmp_path):
    with pytest.raises(InputError, match=f"net.onnx: .*{words}") as caught:
        read_network(saved(written(body, opset, constants), tmp_path))
    assert "piecewise" not in caught.value.cause


@pytest.mark.parametrize("element", ["int64", "uint8", "bool"])
def test_a_state_of_integers_is_refused(element, tmp_path):
    with pytest.raises(InputError, match=f"input 'x': its type is {element}"):
        read_network(saved(written("y = Cast<to=1>(x)", given=f"{element}[1,4] x"), tmp_path))
