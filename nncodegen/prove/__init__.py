"""Chooses which claims to make of a closed loop, has the search prove them, and writes the certificate."""

from nncodegen.prove.lyapunov.levels import largest_level, state_set
from nncodegen.prove.lyapunov.region import region_cost, sample_region
from nncodegen.prove.proof import Proof, certify

__all__ = ["Proof", "certify", "largest_level", "region_cost", "sample_region", "state_set"]
