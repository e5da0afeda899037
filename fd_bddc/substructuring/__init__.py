"""The algebra of substructuring, on arrays and PETSc objects. It knows nothing of UFL."""
