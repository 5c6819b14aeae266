"""The replays of the Lyapunov argument.

A good order of reading: the tree's replay in domain, batch, tree, objectives and plans; then step, cost, function,
region, projection, code, membership, regulator, error_route, direct_route, contraction, final_box and verdict.

    A, B        the loop's matrices; in `cost` and `regulator`, those of the MPC's model
    V, P        the Lyapunov function, and its terminal weight
    v, W        a plan of inputs, and the matrix with which (x, v) costs ½ (x, v)ᵀW(x, v)
    y           coordinates in which a set lies in the unit ball: x = shape · y
"""
