"""Designs a network for the Lyapunov argument: a copy of the MPC on a level set inside the state limits."""
