"""Limits F x ≤ g, as they are seen from a set point."""

from nncodegen.model import Array, Polytope
from nncodegen.trusted.rigorous.ball import Ball


def clearance(limits: Polytope, center: Array) -> Ball:
    """g − F · center: the right-hand side of the limits, for deviations from the centre."""
    return limits.g - Ball(limits.F) @ center
