"""A nonlinear plant in CasADi. Its expressions are parsed as arithmetic, never run as Python."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from nncodegen.model import Array, InputError, Problem
from nncodegen.model.nonlinear import NonlinearPlant
from nncodegen.trusted.equations.parsing import syntax_tree

_PLAIN = "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt sign if_else"
FUNCTIONS = {name: getattr(casadi, name) for name in _PLAIN.split()}
FUNCTIONS |= {"abs": casadi.fabs, "min": casadi.fmin, "max": casadi.fmax}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
STEPS_PER_CONSTANT, FEWEST_STEPS, MOST_STEPS = 10, 10, 2000
"""Of Runge-Kutta: in the fastest time constant, and in one sampling time."""
ROUGH_STEPS = 4
"""In the fastest time constant, for a design, whose runs only guide."""
BATCH_STEP, MOST_BATCH = 16, 1024
"""Each size of batch needs a function of its own, so sizes are rounded up to the first and split above the second."""


def value_of(node: ast.expr, names: dict[str, Any]) -> Any:
    """The expression in CasADi, given the value of each name. Raises `ValueError` for anything but arithmetic."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return casadi.SX(float(number))
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=kind, operand=operand) if type(kind) in _OPERATORS:
            return _OPERATORS[type(kind)](value_of(operand, names))
        case (
            ast.BinOp(op=kind, left=left, right=right)
            | ast.Compare(ops=[kind], left=left, comparators=[right])
        ) if type(kind) in _OPERATORS:
            return _OPERATORS[type(kind)](value_of(left, names), value_of(right, names))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in FUNCTIONS:
            return FUNCTIONS[name](*(value_of(argument, names) for argument in arguments))
    raise ValueError(f"{ast.unparse(node)!r:.40} is no state, input, parameter or supported operation")


def symbolic(model: NonlinearPlant) -> tuple[Any, Any, Any, dict[str, Any], Any]:
    """The symbols x, u and p, where p has the parameters with a range; the value of each name; and the equations."""
    p = casadi.SX.sym("p", len(model.ranges))
    ranged = {name: p[i] for i, (name, _, _) in enumerate(model.ranges)}
    x, u = casadi.SX.sym("x", len(model.states)), casadi.SX.sym("u", len(model.inputs))
    names = {"pi": casadi.SX(np.pi)} | dict(zip(model.states + model.inputs, [*x.nz, *u.nz], strict=True))

    def parsed(field: str, text: str) -> Any:
        try:
            return value_of(syntax_tree(text, names), names)
        except ValueError as error:
            raise InputError(field, str(error)) from None
        except (SyntaxError, TypeError, NotImplementedError, OverflowError, RecursionError):
            raise InputError(field, f"{text!r:.60} is not a valid expression") from None

    for name, text in model.definitions:
        names[name] = ranged[name] if name in ranged else parsed(f"plant.parameters.{name}", text)
    rows = [parsed(f"plant.equations[{i}]", text) for i, text in enumerate(model.equations)]
    return x, u, p, names, casadi.vertcat(*rows)


def _dynamics(model: NonlinearPlant) -> Any:
    """The model as a CasADi function of (x, u, p)."""
    x, u, p, _, rows = symbolic(model)
    return casadi.Function("dynamics", [x, u, p], [rows])


def dynamics(model: NonlinearPlant) -> Any:
    """The model as a CasADi function of (x, u), with each parameter at the middle of its range."""
    x, u = casadi.SX.sym("x", len(model.states)), casadi.SX.sym("u", len(model.inputs))
    return casadi.Function("dynamics", [x, u], [_dynamics(model)(x, u, model.parameter_box.mean(axis=0))])


class Batched:
    """A function of one dense vector, on each row of an array. CasADi's own calls would copy every number."""

    def __init__(self, argument: Any, result: Any) -> None:
        self._function = casadi.Function("batched", [argument], [casadi.densify(casadi.vec(result))])
        self._buffers: dict[int, tuple[Any, Array, Array, Callable[[], None]]] = {}

    def __call__(self, rows: Array) -> Array:
        if len(rows) > MOST_BATCH:
            return np.vstack([self(part) for part in np.array_split(rows, -(-len(rows) // MOST_BATCH))])
        count = BATCH_STEP * (len(rows) // BATCH_STEP + 1)
        if count not in self._buffers:
            buffer, run = self._function.map(count).buffer()
            given, found = np.zeros((count, rows.shape[1])), np.zeros((count, self._function.numel_out(0)))
            buffer.set_arg(0, given.data)
            buffer.set_res(0, found.data)
            self._buffers[count] = buffer, given, found, run
        _, given, found, run = self._buffers[count]
        given[: len(rows)] = rows
        run()
        return found[: len(rows)].copy()


def sampled(problem: Problem, roughly: bool = False) -> tuple[Batched, Batched]:
    """From rows (x, u, p) to the successor, and to its derivative by (x, u), row after row.

    A continuous model is integrated by Runge-Kutta with the input held. `roughly` is enough for a design.
    """
    assert problem.nonlinear is not None
    model, (n, m), field = problem.nonlinear, problem.B.shape, _dynamics(problem.nonlinear)
    z = casadi.SX.sym("z", n + m + len(model.ranges))
    x, u, p = casadi.vertsplit(z, [0, n, n + m, z.numel()])
    end = field(x, u, p)
    if model.continuous and problem.dt:
        point = np.append(problem.plant.set_point, model.parameter_box.mean(axis=0))
        slopes = casadi.Function("slopes", [z], [casadi.jacobian(end, x)])(point).full()
        fastest = np.abs(np.linalg.eigvals(slopes)).max()
        per_constant, fewest = (ROUGH_STEPS, 1) if roughly else (STEPS_PER_CONSTANT, FEWEST_STEPS)
        count = int(np.clip(np.ceil(per_constant * fastest * problem.dt), fewest, MOST_STEPS))
        h, end = problem.dt / count, x
        for _ in range(count):
            a = field(end, u, p)
            b = field(end + h / 2 * a, u, p)
            c = field(end + h / 2 * b, u, p)
            end = end + h / 6 * (a + 2 * b + 2 * c + field(end + h * c, u, p))
    return Batched(z, end), Batched(z, casadi.jacobian(end, z[: n + m]).T)
