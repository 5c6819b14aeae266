"""Follows sets of states under the code, until they are in a set from which the limits hold for good."""
