"""The proof steps and the certificate. The steps load on first use, so reading a certificate needs no search."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nncodegen.certify.certificate import Certificate

if TYPE_CHECKING:
    from nncodegen.certify.levels import largest_level, state_set
    from nncodegen.certify.proof import Proof, certify
    from nncodegen.certify.region import region_cost, sample_region

__all__ = ["Certificate", "Proof", "certify", "largest_level", "region_cost", "sample_region", "state_set"]

_HOMES = {
    "Proof": "proof",
    "certify": "proof",
    "largest_level": "levels",
    "region_cost": "region",
    "sample_region": "region",
    "state_set": "levels",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
