"""Problems and networks in. Every reader raises `InputError` for what it cannot use."""

from nncodegen.readers.network import read_network
from nncodegen.readers.problem import problem_from_dict, read_problem

__all__ = ["problem_from_dict", "read_network", "read_problem"]
