"""Reads the stored proof, and says where it fails."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array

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
    first = np.argmin(proved <= claimed)
    require(proved <= claimed, f"{what}: {proved.flat[first]:.9g} is proved, above {claimed.flat[first]:.9g}")


@contextmanager
def at(place: str) -> Iterator[None]:
    try:
        yield
    except Rejected as error:
        raise Rejected(f"{place}: {error}") from None
    except (*MALFORMED, *UNREADABLE) as error:
        raise Rejected(f"{place}: it is missing, damaged or of something else ({error!r})") from None


def numbers(stored: Any, *shape: int) -> Array:
    """Finite numbers of exactly this shape, so that nothing is broadcast by accident."""
    values = np.asarray(stored, np.float64).reshape(shape)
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
        fits = len(size) == len(shape) and all(b in (a, -1) for a, b in zip(size, shape, strict=True))
        require(found == name and fits, f"expected {name} {shape}, found {found} {tuple(size)}")
        count = math.prod(size)
        bits, self.body = np.split(self.body, [(count + 7) // 8])
        present = np.unpackbits(bits)[:count].view(np.bool_).reshape(size)
        if only_bits:
            return present
        planes, self.body = np.split(self.body, [8 * np.count_nonzero(present)])
        values = np.zeros(size)
        values[present] = numbers(planes.reshape(8, -1).T.copy().view("<f8"), -1)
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
