"""The methods. They work on arrays, through `models.interface`, and know no Firedrake."""
