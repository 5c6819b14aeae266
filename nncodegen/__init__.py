"""Certified ReLU controllers for linear MPC problems."""
