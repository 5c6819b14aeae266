"""Numerics whose rounding is bounded. The search and the checker share them."""
