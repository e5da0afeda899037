"""Solvers for all steps of a problem in time at once. They know nothing of control problems."""
