"""The proof steps and the certificate."""

from nncodegen.certify.certificate import Certificate
from nncodegen.certify.levels import largest_level, state_set
from nncodegen.certify.proof import Proof, certify
from nncodegen.certify.region import region_cost, sample_region

__all__ = ["Certificate", "Proof", "certify", "largest_level", "region_cost", "sample_region", "state_set"]
