// What became of a subdomain. `Status` in local_matrices.py has the same values.
#pragma once

enum Status {
  ok,
  weak_constraints,   // usable, but the constrained problem is close to singular
  singular_dual,      // the constrained problem is singular
  singular_interior,  // so is the problem with a Dirichlet condition on the interface
  singular_cell,      // the discontinuous unknowns of a cell cannot be eliminated
  not_finite,
};
