"""Bound this over that set. The engines are `search` and `milp`."""
