"""Solvers for all steps of a problem in time at once. They work on matrices and arrays."""
