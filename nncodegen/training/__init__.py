"""Sampling, fitting and the search for the smallest certified network. Nothing here is part of a proof."""
