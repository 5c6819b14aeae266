"""The paper's method: a level set of the MPC's cost is invariant, and the loop converges in it."""
