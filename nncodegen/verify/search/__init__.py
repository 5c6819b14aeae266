"""The search engine: branch and bound in the state space."""

from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.network_bounds import perturbation_bound, unit_ranges
from nncodegen.verify.search.queries import bound
from nncodegen.verify.search.resources import computing

__all__ = ["Domain", "bound", "computing", "perturbation_bound", "unit_ranges"]
