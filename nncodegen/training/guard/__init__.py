"""Designs a network with a guard in the loop."""
