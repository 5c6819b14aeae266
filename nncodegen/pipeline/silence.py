"""Keeps the numerical libraries' warnings from the user."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def without_warnings(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """An overflow or a poor solve can only make a bound fail, and the verb reports that in its own words."""

    @wraps(verb)
    def silent(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's LinAlgWarning is one
            warnings.filterwarnings("ignore", module=r"(matplotlib|numpy|scipy|nncodegen\.report)\b")
            return verb(*arguments, **options)

    return silent
