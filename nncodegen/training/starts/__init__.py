"""Designs a network for a box of starts, from which the state limits bind."""
