"""Refuses a folder, and says where it fails."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from nncodegen.model import Array
from nncodegen.model.cutoff import stop_if_late
from nncodegen.trusted.rigorous.digits import digits_to_tell, downward, upward

MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, EOFError, MemoryError)
UNREADABLE = (OSError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Rejected(Exception):
    """The proof does not show what is claimed. The message names the place, from the outermost step inwards."""


def require(holds: Any, cause: str) -> None:
    """A comparison with NaN is false, so an overflow can only reject."""
    stop_if_late()
    if not np.all(holds):
        entry = f" (entry {', '.join(map(str, np.argwhere(~holds)[0]))})" if np.size(holds) > 1 else ""
        raise Rejected(cause + entry)


def at_most(proved: Any, claimed: Any, what: str) -> None:
    """Rejects unless each proved bound is at most the claimed one, and gives both figures."""
    stop_if_late()
    proved, claimed = np.broadcast_arrays(proved, claimed)
    holds = proved <= claimed
    if not holds.all():
        first = np.argmin(holds)
        pair = proved.flat[first], claimed.flat[first]
        digits = max(9, digits_to_tell(*pair, 2))
        shown = upward(pair[0], digits), downward(pair[1], digits)
        require(holds, f"{what}: {shown[0]} is proved, above {shown[1]}")


@contextmanager
def at(place: str) -> Iterator[None]:
    """Puts this place before any rejection inside it. An error from damaged data becomes a rejection too."""
    try:
        yield
    except Rejected as error:
        raise Rejected(f"{place}: {error}") from None
    except (*MALFORMED, *UNREADABLE) as error:
        raise Rejected(f"{place}: it is missing, damaged or of something else ({error!r})") from None


def fits(found: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether the shape is that one, where −1 is any length."""
    return len(found) == len(shape) and all(b in (a, -1) for a, b in zip(found, shape, strict=True))


def shaped(stored: Any, *shape: int) -> Array:
    """Finite numbers of exactly this shape, so that nothing is broadcast by accident. -1 is any length."""
    values = np.asarray(stored, np.float64)
    if not values.size:  # JSON keeps no shape for an empty list
        values = values.reshape(shape)
    require(fits(values.shape, shape), f"expected the shape {shape}, found {values.shape}")
    require(np.isfinite(values), "a number is not finite")
    return values
