"""Arithmetic whose rounding is bounded, and small convex problems."""
