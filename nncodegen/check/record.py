"""Reads the stored proof, and says where it fails."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.numerics.digits import downward, upward

FORMAT_VERSION = 1
ARGUMENT = "argument.json"
MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, EOFError, MemoryError)
UNREADABLE = (OSError, RuntimeError, zipfile.BadZipFile, zlib.error)

Record = dict[str, Any]


class Rejected(Exception):
    """The proof does not show what is claimed. The message names the place, from the outermost step inwards."""


def require(holds: Any, cause: str) -> None:
    """A comparison with NaN is false, so an overflow can only reject."""
    if not np.all(holds):
        entry = f" (entry {', '.join(map(str, np.argwhere(~holds)[0]))})" if np.size(holds) > 1 else ""
        raise Rejected(cause + entry)


def at_most(proved: Any, claimed: Any, what: str) -> None:
    proved, claimed = np.broadcast_arrays(proved, claimed)
    holds = proved <= claimed
    if not holds.all():
        first = np.argmin(holds)
        shown = upward(proved.flat[first], 9), downward(claimed.flat[first], 9)
        require(holds, f"{what}: {shown[0]} is proved, above {shown[1]}")


@contextmanager
def at(place: str) -> Iterator[None]:
    try:
        yield
    except Rejected as error:
        raise Rejected(f"{place}: {error}") from None
    except (*MALFORMED, *UNREADABLE) as error:
        raise Rejected(f"{place}: it is missing, damaged or of something else ({error!r})") from None


def _fits(found: Sequence[int], shape: Sequence[int]) -> bool:
    return len(found) == len(shape) and all(b in (a, -1) for a, b in zip(found, shape, strict=True))


def numbers(stored: Any, *shape: int) -> Array:
    """Finite numbers of exactly this shape, so that nothing is broadcast by accident. -1 is any length."""
    values = np.asarray(stored, np.float64)
    if not values.size:  # JSON keeps no shape for an empty list
        values = values.reshape(shape)
    require(_fits(values.shape, shape), f"expected the shape {shape}, found {values.shape}")
    require(np.isfinite(values), "a number is not finite")
    return values


class Tape:
    """The choices that the search made on one batch of cells, as named arrays in the order of their use."""

    def __init__(self, packed: bytes) -> None:
        header, _, body = zlib.decompress(packed).partition(b"\n")
        self.entries: list[Any] = json.loads(header)[::-1]
        self.body = np.frombuffer(body, np.uint8)

    def offers(self, name: str) -> bool:
        return bool(self.entries and self.entries[-1][0] == name)

    def read(self, name: str, *shape: int) -> NDArray[Any]:
        """The next array. A length of -1 is left to the tape. One bit marks each entry that is not zero."""
        found, only_bits, size = self.entries.pop()
        require(found == name and _fits(size, shape), f"expected {name} {shape}, found {found} {tuple(size)}")
        count = math.prod(size)
        bits, self.body = np.split(self.body, [(count + 7) // 8])
        present = np.unpackbits(bits)[:count].view(np.bool_).reshape(size)
        if only_bits:
            return present
        planes, self.body = np.split(self.body, [8 * np.count_nonzero(present)])
        values = np.zeros(size)
        values[present] = numbers(planes.reshape(8, -1).T.copy().view("<f8").ravel(), -1)
        return values

    def flags(self, name: str, *shape: int) -> NDArray[np.bool_]:
        return self.read(name, *shape).astype(np.bool_)


class Archive:
    """proof.zip: the argument, in which each tree names a member that holds its tapes."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.argument: Record = json.loads(archive.read(ARGUMENT), object_hook=self._opened)
        version = self.argument["format_version"]
        require(
            version == FORMAT_VERSION, f"its format is {version}, and this nncodegen reads {FORMAT_VERSION}"
        )

    def _opened(self, record: Record) -> Record:
        return record | {"batches": self._packed(record["batches"])} if "batches" in record else record

    def _packed(self, name: str) -> Iterator[bytes]:
        with self.archive.open(name) as file:
            while length := file.read(4):
                yield file.read(int.from_bytes(length, "little"))
