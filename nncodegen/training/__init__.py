"""Designs a network. Nothing here is part of a proof.

`methods.py` chooses the method, and `search.py` is the loop that each one fills in. `lyapunov`, `reachability` and
`guard` have one method each, with its tuning constants in `settings.py`. The last two train the law in `hinges`.
"""
