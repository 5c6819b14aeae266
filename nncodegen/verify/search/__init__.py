"""The search engine: branch and bound in the state space."""

from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.network_bounds import perturbation_bound, unit_ranges
from nncodegen.verify.search.queries import bound

__all__ = ["Domain", "bound", "perturbation_bound", "unit_ranges"]
