"""The paper's mixed-integer programs on SCIP: a second engine that shares no code with the search."""

from nncodegen.verify.milp.queries import bound

__all__ = ["bound"]
