"""Problems and networks in. Every reader raises `InputError` for what it cannot use, and chooses nothing."""

from functools import partial

from nncodegen.former_names import find_former
from nncodegen.readers.network import read_network

__all__ = ["read_network"]

__getattr__ = partial(find_former, "readers")
