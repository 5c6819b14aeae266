"""Builds a guard for a problem, and proves it. Nothing here depends on the network but the cost."""
