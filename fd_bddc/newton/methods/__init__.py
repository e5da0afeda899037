"""The optimisation methods. They use only arrays and `models.interface`, and no Firedrake."""
