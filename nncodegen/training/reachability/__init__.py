"""Designs a bare network for a box of starts, from which the state limits bind."""
