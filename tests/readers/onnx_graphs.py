"""ONNX graphs for the tests, and onnxruntime as their oracle."""

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from nncodegen.readers import read_network


class Graph:
    """A float32 graph under construction, whose current value is [1, width]."""

    def __init__(self, rng, opset=13, width=3):
        self.rng, self.opset, self.inputs, self.width, self.value = rng, opset, width, width, "x"
        self.nodes, self.constants, self.sparse_constants = [], [], []

    def constant(self, values, dtype=np.float32):
        tensor = numpy_helper.from_array(
            np.asarray(values, dtype), f"c{len(self.nodes)}_{len(self.constants)}"
        )
        if self.rng.random() < 0.3 and (dtype == np.float32 or self.opset >= 9):
            self.nodes.append(helper.make_node("Constant", [], [tensor.name], value=tensor))
        else:
            self.constants.append(tensor)
        return tensor.name

    def random(self, *shape):
        return self.constant(self.rng.normal(size=shape) * 0.7)

    def add(self, operator, *inputs, **attributes):
        """None stands for the current value."""
        inputs = [self.value if name is None else name for name in inputs or [None]]
        self.value = f"v{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [self.value], self.value, **attributes))
        return self.value

    def reshape(self, *shape):
        self.add("Reshape", None, self.constant(shape, np.int64))

    def step(self, kind):
        rng, n, m = self.rng, self.width, int(self.rng.integers(2, 6))
        if kind == "gemm":
            flip_a, flip_b = map(int, rng.integers(2, size=2))
            if flip_a:
                self.add("Transpose")
            weight, bias = (
                self.random(*((m, n) if flip_b else (n, m))),
                self.random(*[(m,), (1, m), (1,)][m % 3]),
            )
            self.add("Gemm", None, weight, bias, alpha=0.5, beta=-2.0, transA=flip_a, transB=flip_b)
        elif kind == "matmul":
            self.add("Add", self.random(1, m), self.add("MatMul", None, self.random(n, m)))
        elif kind == "column":
            self.add("MatMul", self.random(m, n), self.add("Transpose"))
            self.add("Flatten", axis=0)
        elif kind == "conv":
            shape = (1, 1, n) if m % 2 else (n, 1, 1)
            self.reshape(1, *shape)
            self.add("Conv", None, self.random(m, *shape), self.random(m))
            self.add("Flatten")
        elif kind == "skip":
            start = self.value
            self.add("MatMul", None, self.random(n, m))
            deep = self.add("MatMul", self.add("Relu"), self.random(m, m))
            self.add("Add", deep, self.add("MatMul", start, self.random(n, m)))
        elif kind in FURTHER_KINDS:
            return getattr(self, kind)(n, m) if self.opset >= FURTHER_KINDS[kind] else None
        else:
            return self.keep_width(kind, n)
        self.width = m
        return None

    def keep_width(self, kind, n):
        positive = self.rng.uniform(0.5, 2, n)
        if kind in ("Sub", "Mul", "Add"):
            self.add(kind, *[None, self.random(n)][:: self.rng.choice([-1, 1])])
        elif kind == "Div":
            self.add(kind, None, self.constant(positive))
        elif kind == "Scaler":
            self.add(kind, domain="ai.onnx.ml", offset=list(positive - 1), scale=list(positive))
        elif kind == "BatchNormalization":
            self.add(kind, None, *(self.random(n) for _ in range(3)), self.constant(positive), epsilon=0.01)
        elif kind == "Clip" and self.opset < 11:
            self.add(kind, **[{"min": -0.5, "max": 0.8}, {"max": 0.8}][n % 2])
        elif kind == "Clip":
            self.add(kind, None, self.constant(-0.5) if n % 2 else "", self.constant(0.8))
        elif kind == "MaxMin":
            self.add("Max", None, self.constant(-positive[None]))
            self.add("Min", self.constant(positive[None]), None)
        elif kind == "Squeeze":
            axes = ([], {"axes": [2]}) if self.opset < 13 else ([self.constant([2], np.int64)], {})
            self.reshape(0, -1, 1)
            self.add(kind, None, *axes[0], **axes[1])
        elif kind == "Cast":
            self.add(kind, to=onnx.TensorProto.DOUBLE)
            self.add(kind, to=onnx.TensorProto.FLOAT)
        else:
            self.add(kind, **({"alpha": 0.2} if kind == "LeakyRelu" else {}))

    def integers(self, *values):
        return self.constant(values, np.int64)

    def aside(self, operator, *inputs, **attributes):
        """A node that leaves the current value as it is."""
        current, result = self.value, self.add(operator, *inputs, **attributes)
        self.value = current
        return result

    def along(self, operator, axis, since, source=None, **attributes):
        """The axes are an input from opset `since`, and an attribute before."""
        if self.opset < since:
            return self.add(operator, source, axes=[axis], **attributes)
        return self.add(operator, source, self.integers(axis), **attributes)

    def weigh(self, weight, m):
        self.add("MatMul", None, weight)
        self.width = m

    def cast_constant(self, n, m):
        whole = self.aside("Div", self.integers(*self.rng.integers(-9, 9, n)), self.integers(m))
        if self.opset < 15:
            self.add("Add", None, self.aside("Cast", whole, to=onnx.TensorProto.FLOAT))
        else:
            self.add("Add", None, self.aside("CastLike", whole, None))

    def curved_constant(self, n, m):
        operator, source = (
            self.rng.choice(["Exp", "Tanh", "Softmax", "Sigmoid", "Floor"]),
            self.random(1, n, m),
        )
        self.weigh(self.aside("Reshape", self.aside(operator, source), self.integers(n, m)), m)

    def wide_limits(self, n, m):
        limits = self.rng.choice([0.5, 1e6, 1e9, 1e20, np.finfo(np.float32).max], (2, n)) * [[-1], [1]]
        if m % 2:
            self.add("Min", self.constant(limits[1:]), self.add("Max", None, self.constant(limits[:1])))
        elif self.opset < 11:
            self.add("Clip", min=limits[0, 0], max=limits[1, 0])
        else:
            self.add("Clip", None, *map(self.constant, limits[:, 0]))

    def quantised(self, n, m):
        per_axis = self.opset >= 13 and m % 2
        shape, axis = ((n,), {"axis": 0}) if per_axis else ((), {})
        grid = (
            self.constant(self.rng.uniform(0.005, 0.02, shape)),
            self.constant(self.rng.integers(-9, 9, shape), np.int8),
        )
        steps = self.aside("QuantizeLinear", self.random(n, m), *grid, **axis)
        self.weigh(self.aside("DequantizeLinear", steps, *grid, **axis), m)

    def sparse(self, n, m):
        places, name = np.sort(self.rng.choice(n * m, n, replace=False)), f"s{len(self.nodes)}"
        places = np.stack(np.divmod(places, m), axis=1) if m % 2 else places
        values = numpy_helper.from_array(self.rng.normal(size=n).astype(np.float32), name)
        self.sparse_constants.append(
            helper.make_sparse_tensor(values, numpy_helper.from_array(places), [n, m])
        )
        self.weigh(name, m)

    def einsum(self, n, m):
        equation = self.rng.choice(["bi,ji->bj", "...i,ji->...j", "ai, ji"])
        self.add("Einsum", None, self.random(m, n), equation=equation)
        self.width = m

    def reduce(self, n, m):
        operator = self.rng.choice(["ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin", "ReduceL1"])
        self.weigh(self.random(n, 3 * m), m)
        self.reshape(1, 3, m)
        self.along(operator, 1, 13 if operator == "ReduceSum" else 18, keepdims=0)

    def running_sum(self, n, m):
        self.add("CumSum", None, self.constant(-1, np.int64), exclusive=m % 2 * (n > 1), reverse=n % 2)

    def backwards(self, n, m):
        start = int(self.rng.choice([-1, n - 1, 99, -99]))
        self.add("Slice", None, *map(self.integers, (start, -(2**63), 1, -1 - m % 2)))
        self.width = 1 if start == -99 else -(-n // (1 + m % 2))

    def gather(self, n, m):
        places = self.rng.integers(-n, n, m)
        if n % 2:
            self.add("GatherElements", None, self.constant([places], np.int64), axis=1)
        else:
            self.add("GatherND", None, self.constant([[(0, place) for place in places]], np.int64))
        self.width = m

    def scatter(self, n, m):
        place = self.constant([[0, m % n]], np.int64)
        self.add("ScatterND", None, place, self.aside("Neg", self.aside("GatherND", None, place)))

    def pad(self, n, m):
        pads = [0, 1, 0, -(m % 2)]
        if self.opset < 11:
            self.add("Pad", pads=pads, value=0.5)
        else:
            self.add("Pad", None, self.integers(*pads), self.constant(0.5))
        self.width = n + 1 - m % 2

    def where(self, n, m):
        self.add(
            "Where",
            self.constant(np.arange(n) % m == 0, bool),
            None,
            self.aside("Mean", None, self.random(n)),
        )

    def sequence(self, n, m):
        parts = self.aside("SplitToSequence", None, axis=1, keepdims=0)
        last = self.aside("SequenceAt", parts, self.constant(-1, np.int64))
        self.add("ConcatFromSequence", self.aside("SequenceInsert", parts, last), axis=1, new_axis=1)
        self.width = n + 1

    def model(self, batch="batch"):
        def typed(name, shape):
            return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)

        inputs = [typed("x", [batch, self.inputs])]
        if self.opset < 10:
            inputs += [helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in self.constants]
        graph = helper.make_graph(self.nodes, "g", inputs, [typed(self.value, None)], self.constants)
        graph.sparse_initializer.extend(self.sparse_constants)
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=10)


KINDS = """gemm matmul column conv skip Sub Mul Add Div Scaler BatchNormalization Clip MaxMin Squeeze Cast Identity
LeakyRelu Relu Relu Relu"""
FURTHER_KINDS = {
    "backwards": 10,
    "cast_constant": 9,
    "curved_constant": 7,
    "einsum": 12,
    "gather": 11,
    "pad": 7,
    "quantised": 10,
    "reduce": 7,
    "running_sum": 11,
    "scatter": 11,
    "sequence": 11,
    "sparse": 11,
    "where": 9,
    "wide_limits": 9,
}
"""With the first opset that has each."""


def random_graph(seed, kinds):
    rng = np.random.default_rng(seed)
    graph = Graph(rng, [7, 9, 11, 13, 18, 21][seed % 6])
    for kind in rng.choice(kinds, 7):
        graph.step(kind)
    return graph.model()


def written(body, opset=18, constants="", given="float[1,4] x", result="float[?,?] y", functions=""):
    """A model from ONNX's text form."""
    head = f'<ir_version: 10, opset_import: ["": {opset}, "ai.onnx.ml": 1, "local": 1]>'
    stored = f"<{constants}>" if constants else ""
    model = onnx.parser.parse_model(f"{head} g ({given}) => ({result}) {stored} {{{body}}} {functions}")
    model.graph.output[0].type.tensor_type.ClearField("shape")
    return model


def saved(model, folder, **options):
    onnx.save(model, folder / "net.onnx", **options)
    return folder / "net.onnx"


def assert_agrees_with_onnxruntime(path, tolerance=2e-5):
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL  # it requantises
    session, network = onnxruntime.InferenceSession(str(path), options), read_network(path)
    (given,) = session.get_inputs()
    shape = [size if isinstance(size, int) and size > 0 else 1 for size in given.shape]
    dtype = {"tensor(double)": np.float64, "tensor(float16)": np.float16}.get(given.type, np.float32)
    for x in (3 * np.random.default_rng(0).normal(size=(25, network.inputs))).astype(dtype):
        expected = session.run(None, {given.name: np.resize(x, shape)})[0].reshape(-1, network.outputs)
        assert len(expected) in (1, shape[0])
        np.testing.assert_allclose(network(x), expected[0], atol=tolerance * (1 + np.abs(expected).max()))
