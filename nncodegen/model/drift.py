"""States that no weight, no limit and no other state depends on. The loop is proved without them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nncodegen.model.arrays import Array, frozen
from nncodegen.model.errors import InputError
from nncodegen.model.network import Network
from nncodegen.model.system import LinearSystem, require_shape


@dataclass(frozen=True, eq=False)
class Drift:
    """The user's whole plant, of which the states at `places` may drift. The code takes them, and ignores them.

    Args:
        names, units: Of those states.
    """

    places: tuple[int, ...]
    names: tuple[str, ...]
    units: tuple[str, ...]
    A: Array
    B: Array
    x_eq: Array

    def __post_init__(self) -> None:
        for key in ("places", "names", "units"):
            object.__setattr__(self, key, tuple(getattr(self, key)))
        for key in ("A", "B", "x_eq"):
            object.__setattr__(self, key, frozen(getattr(self, key)))

    @property
    def kept(self) -> NDArray[np.intp]:
        """The places of the states that do not drift."""
        return np.delete(np.arange(len(self.x_eq)), self.places)

    def widened(self, values: ArrayLike, filling: ArrayLike = 0) -> NDArray[Any]:
        """Values of the kept states (the last axis), with `filling` at the other places."""
        given = np.asarray(values)
        whole = np.empty((*given.shape[:-1], len(self.x_eq)), given.dtype)
        whole[..., self.kept], whole[..., list(self.places)] = given, filling
        return whole

    def labels(
        self, names: tuple[str, ...], units: tuple[str, ...]
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names and the units of all states, given those of the kept ones."""
        wide = self.widened(np.array([names, units], object), np.array([self.names, self.units], object))
        return tuple(wide[0]), tuple(wide[1])

    def require_whole_of(self, system: LinearSystem) -> None:
        """The system must be this plant less the drifting states, which move none of the others."""
        size, places = system.states + len(self.places), list(self.places)
        for name, shape in (("A", (size, size)), ("B", (size, system.inputs)), ("x_eq", (size,))):
            require_shape(f"drift: {name}", getattr(self, name), *shape)
        if places != [i for i in range(size) if i in places] or {len(self.names), len(self.units)} != {
            len(places)
        }:
            raise InputError("drift", "its places are out of order, or have not one label each")
        parts = ((self.A, self.widened(system.A)), (self.B, system.B), (self.x_eq, system.x_eq))
        if not all(np.array_equal(whole[self.kept], part) for whole, part in parts):
            raise InputError("drift", "the other states are not those of the loop")

    def wide_network(self, network: Network) -> Network:
        """A network of the kept states as one of the user's states, with weights of zero on the others."""
        first, *rest = network.layers
        return Network((replace(first, weight=self.widened(first.weight)), *rest))

    def narrow_network(self, network: Network) -> Network:
        """A network of the user's states as one of the kept states. It must ignore the others."""
        first, *rest = network.layers
        if network.inputs != len(self.x_eq):
            raise InputError(
                "network", f"it has {network.inputs} inputs, but the plant has {len(self.x_eq)} states"
            )
        for place, name in zip(self.places, self.names, strict=True):
            if first.weight[:, place].any():
                cause = f"it reads {name}, which has no weight and no limit, and so may drift without bound"
                raise InputError(
                    "network", f"{cause}. Set those weights to zero, or give that state a weight in mpc.Q"
                )
        return Network((replace(first, weight=first.weight[:, self.kept]), *rest))
