"""The model of a problem in time, and the solver of its Newton systems."""
