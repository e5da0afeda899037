"""A Newton system as a form, and its solution by PETSc."""
