"""The replay of a guard. `trusted.guarding` has its argument."""
