"""Chooses which claims to make of a closed loop, has the search prove them, and writes the certificate."""

from nncodegen.prove.levels import largest_level, state_set
from nncodegen.prove.proof import Proof, certify
from nncodegen.prove.region import region_cost, sample_region

__all__ = ["Proof", "certify", "largest_level", "region_cost", "sample_region", "state_set"]
