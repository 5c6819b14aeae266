"""Frozen values that describe the job. No I/O."""

from nncodegen.model.arrays import Array, digest, frozen
from nncodegen.model.controller import Controller
from nncodegen.model.errors import InputError
from nncodegen.model.network import Layer, Network
from nncodegen.model.polytope import Polytope
from nncodegen.model.problem import Problem

__all__ = ["Array", "Controller", "InputError", "Layer", "Network", "Polytope", "Problem", "digest", "frozen"]
