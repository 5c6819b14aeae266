"""The proof of guarded code: `loop` states it as a linear system, `safety` keeps the limits, and `arrival` ends it.

Nothing here reads the network or the completion of its plans, so the proof holds whatever they give. It solves no
linear program: the claim names the rows whose multipliers show each bound.
"""
