"""Replays a stored proof: no search, no solver, no compiled kernel, and all rounding enclosed.

Nothing in the proof is believed. It only makes choices, each of which is sound whatever it is. A good order of
reading: record, wellformed, domain, batch, tree, objectives, cost, plans, loop, stored, code, projection,
membership, regulator, descent, lifted, settling, argument.
"""
