"""A nonlinear plant in CasADi. Its expressions are parsed as arithmetic, never run as Python."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from nncodegen.model import Array, InputError, Problem
from nncodegen.model.nonlinear import NonlinearPlant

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


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return casadi.SX(float(number))
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=kind, operand=operand) if type(kind) in _OPERATORS:
            return _OPERATORS[type(kind)](_value(operand, names))
        case (
            ast.BinOp(op=kind, left=left, right=right)
            | ast.Compare(ops=[kind], left=left, comparators=[right])
        ) if type(kind) in _OPERATORS:
            return _OPERATORS[type(kind)](_value(left, names), _value(right, names))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in FUNCTIONS:
            return FUNCTIONS[name](*(_value(argument, names) for argument in arguments))
    raise ValueError(f"{ast.unparse(node)!r:.40} is no state, input, parameter or supported operation")


def dynamics(model: NonlinearPlant) -> Any:
    """The model as a CasADi function of (x, u)."""
    x, u = casadi.SX.sym("x", len(model.states)), casadi.SX.sym("u", len(model.inputs))
    names = {"pi": casadi.SX(np.pi)} | dict(zip(model.states + model.inputs, [*x.nz, *u.nz], strict=True))

    def parsed(field: str, text: str) -> Any:
        try:
            return _value(ast.parse(text.strip().replace("^", "**"), mode="eval").body, names)
        except ValueError as error:
            raise InputError(field, str(error)) from None
        except (SyntaxError, TypeError, NotImplementedError, OverflowError, RecursionError):
            raise InputError(field, f"{text!r:.60} is not a valid expression") from None

    for name, text in model.definitions:
        names[name] = parsed(f"plant.parameters.{name}", text)
    rows = [parsed(f"plant.equations[{i}]", text) for i, text in enumerate(model.equations)]
    return casadi.Function("dynamics", [x, u], [casadi.vertcat(*rows)])


def nonlinear_step(problem: Problem) -> Callable[[Array, Array], Array]:
    """The successor of each row of states. A continuous model is integrated by Runge-Kutta with the input held."""
    assert problem.nonlinear is not None
    step = dynamics(problem.nonlinear)
    if problem.nonlinear.continuous and problem.dt:
        x, u = casadi.SX.sym("x", problem.states), casadi.SX.sym("u", problem.inputs)
        slopes = casadi.Function("slopes", [x, u], [casadi.jacobian(step(x, u), x)])(
            problem.x_eq, problem.u_eq
        )
        fastest = np.abs(np.linalg.eigvals(slopes.full())).max()
        count = int(np.clip(STEPS_PER_CONSTANT * fastest * problem.dt, FEWEST_STEPS, MOST_STEPS))
        h, end = problem.dt / count, x
        for _ in range(count):
            a = step(end, u)
            b = step(end + h / 2 * a, u)
            c = step(end + h / 2 * b, u)
            end = end + h / 6 * (a + 2 * b + 2 * c + step(end + h * c, u))
        step = casadi.Function("step", [x, u], [end])
    return lambda states, inputs: np.asarray(step(states.T, inputs.T).full().T)
