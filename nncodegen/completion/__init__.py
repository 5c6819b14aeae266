"""Chooses what a problem file leaves open: missing limits and starts, the equilibria, and the observer's gains."""
