"""The terms of a plant's equations that its linearisation loses."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi

from nncodegen.model import Problem
from nncodegen.mpc.nonlinear import symbolic, value_of
from nncodegen.trusted.equations.parsing import syntax_tree

_SWITCHES = ("sign", "if_else", "min", "max")


class Term(NamedTuple):
    """`place` says where it stands. One that `switches`, such as friction or a dead band, is not small nearby."""

    text: str
    place: str
    switches: bool


def _switches(node: ast.expr) -> bool:
    return any(
        isinstance(each, ast.Compare) or (isinstance(each, ast.Call) and ast.unparse(each.func) in _SWITCHES)
        for each in ast.walk(node)
    )


def flat_terms(problem: Problem) -> list[Term]:
    """The largest parts that depend on a state or an input, and have no slope at the set point. Factors count only
    if they switch."""
    model = problem.nonlinear
    assert model is not None
    x, u, p, names, _ = symbolic(model)
    both, point = casadi.vertcat(x, u), [problem.plant.set_point, model.parameter_box.mean(axis=0)]

    def is_flat(value: Any) -> bool:
        return not casadi.Function("slope", [both, p], [casadi.jacobian(value, both)])(*point).full().any()

    def largest(node: ast.expr, is_term: bool) -> Iterator[ast.expr]:
        if isinstance(node, ast.Name) or not casadi.depends_on(value := value_of(node, names), both):
            return
        if is_flat(value):
            yield from [node] if is_term or _switches(node) else []
            return
        is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
        for part in ast.iter_child_nodes(node):
            if isinstance(part, ast.expr):
                yield from largest(part, is_sum)

    texts = [(text, "") for _, text in model.definitions]
    texts += [
        (text, f" in the equation of {name}")
        for text, name in zip(model.equations, problem.state_names, strict=True)
    ]
    return [
        Term(ast.unparse(node), place, _switches(node))
        for text, place in texts
        for node in largest(syntax_tree(text, names), is_term=bool(place))
    ]
