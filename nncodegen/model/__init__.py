"""Frozen values that describe the job. No I/O."""

from nncodegen.model.arrays import Array, Norm, digest, frozen
from nncodegen.model.closed_loop import ClosedLoop
from nncodegen.model.controller import Controller
from nncodegen.model.errors import InputError
from nncodegen.model.mpc_design import MpcDesign
from nncodegen.model.network import Layer, Network
from nncodegen.model.polytope import Polytope
from nncodegen.model.problem import Problem
from nncodegen.model.system import LinearSystem

__all__ = [
    "Array",
    "ClosedLoop",
    "Controller",
    "InputError",
    "Layer",
    "LinearSystem",
    "MpcDesign",
    "Network",
    "Norm",
    "Polytope",
    "Problem",
    "digest",
    "frozen",
]
