"""Replays a list of claims: no search, no solver, no compiled kernel, and all rounding enclosed.

Nothing in the proof is believed. It only makes choices, each of which is sound whatever it is. Read facts, methods,
argument and verdict first; then layer and words, which say what the code computes; then the folder of a method.

Symbols of every module:

    x, u, x⁺    the state, the input and the next state, as deviations from the set point
    κ           the controller in real arithmetic
    ε, δ        vectors with entries in [-1, 1]: the error terms of a relaxation, and the disturbances
"""
