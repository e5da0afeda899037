// Moves entries between the rank's vectors and the local ones on which the solves work.
//
// The factors see only right-hand sides side by side. There is one for each subdomain that shares
// them, for each column of the rank's vectors and, if they are decoupled, for state and adjoint.
#pragma once
#include "solvers.hpp"

// What a vector holds: `loads` are right-hand sides of equations, and `values` are unknowns. That
// matters to a decoupled subdomain, since the state's equation need not be in the state's row.
// `final_loads` are loads from which a solution is made next. Those of the adjoint's equation are
// then divided by the s of local_matrix.hpp.
enum Role { loads, final_loads, values };

// The parts of a local vector, in this order: interior nodes, interface nodes, primal constraints.
enum Region { interior, interface, primal };

// The local vectors of some subdomains, the `members`, that share their factors.
class Batch {
  const Solvers& solvers;
  const int *members, count, columns;
  const Factors& factors;
  const int sides;  // two if state and adjoint are decoupled
  const int passes;  // two if they need solves of their own, with A and with its transpose
  const bool transpose;
  const int lanes, width;  // the right-hand sides in a pass, and those with padding
  const size_t pass_size;
  Scratch<double> space;

  size_t first_item(Region region) const {
    return region == interior    ? 0
           : region == interface ? factors.shape.interior
                                 : factors.shape.nodes;
  }

  // Copy one region of all members from the rank's `vectors` if `load` is set, and else back.
  NOINLINE void move(bool load, Role role, Region region, double* vectors,
                     const double* scales) const {
    const int fields = solvers.subdomains.fields, half = factors.fields;
    const Split split = solvers.matrices.split;
    const int items = region == primal ? factors.basis.primal()
                                       : first_item(Region(region + 1)) - first_item(region);
    const size_t inner_step = size_t(half) * width, outer_step = size_t(fields) * columns;
    for (int member = 0; member < count; member++) {
      const int i = members[member];
      const Subdomain& s = solvers.subdomains.all[i];
      const size_t first = region == interior    ? s.first_interior
                           : region == interface ? s.first_interface
                                                 : solvers.all[i].first_primal;
      for (int side = 0; side < sides; side++)
        for (int f = 0; f < half; f++) {
          const bool in_rows = sides == 2 && (role == values) == transpose;
          const int field =
              f + (in_rows ? side ? split.adjoint_row : split.state_row : side * half);
          double factor = scales ? scales[field] : 1;
          if (side && role == final_loads) factor /= solvers.matrices.couplings[i].adjoint_scale;
          const int lane = (passes == 2 ? member : member * sides + side) * columns;
          double* inner = local(region, passes == 2 ? side : 0) + f * width + lane;
          double* outer = vectors + first * outer_step + field * columns;
          if (load) copy_scaled(items, factor, outer, outer_step, inner, inner_step);
          else copy_scaled(items, factor, inner, inner_step, outer, outer_step);
        }
    }
  }

  NOINLINE void copy_scaled(int items, double factor, const double* from, size_t from_step,
                            double* to, size_t to_step) const {
    if (const int n = columns; n > 1) {
      for (int i = 0; i < items; i++, from += from_step, to += to_step)
#pragma omp simd
        for (int c = 0; c < n; c++) to[c] = factor * from[c];
      return;
    }
#pragma GCC unroll 4
    for (int i = 0; i < items; i++) to[i * to_step] = factor * from[i * from_step];
  }

 public:
  // What a solve is given: the factors, a local vector's three regions, and how to solve.
  struct Pass {
    const Factors& factors;
    double *interior, *interface, *primal;
    int width;
    bool transpose;
  };

  Batch(const Solvers& solvers, const int* members, int count, int columns, bool transpose)
      : solvers(solvers),
        members(members),
        count(count),
        columns(columns),
        factors(solvers.all[*members].factors()),
        sides(1 + solvers.all[*members].is_decoupled),
        passes(factors.symmetric() ? 1 : sides),
        transpose(transpose),
        lanes(count * columns * sides / passes),
        width(lanes <= 2 ? lanes : padded(lanes)),
        pass_size((factors.shape.nodes + factors.basis.primal()) * size_t(factors.fields) * width),
        space(passes * pass_size) {
    if (width > lanes) clear<double>(space, passes * pass_size);
  }

  double* local(Region region, int pass) const {
    return space + pass * pass_size + first_item(region) * factors.fields * width;
  }

  // Copy a region in from the rank's vectors, or out to them. Field f is multiplied by scales[f].
  void load(Role role, Region region, const double* vectors, const double* scales = nullptr) const {
    move(true, role, region, const_cast<double*>(vectors), scales);
  }

  void store(Role role, Region region, double* vectors, const double* scales = nullptr) const {
    move(false, role, region, vectors, scales);
  }

  void solve(void (*action)(const Pass&)) const {
    for (int pass = 0; pass < passes; pass++)
      action({factors, local(interior, pass), local(interface, pass), local(primal, pass), width,
              transpose != bool(pass)});
  }
};

// Visit all subdomains, or the one numbered `only` if that is not negative.
NOINLINE inline void for_batches(const Solvers& solvers, int only, int columns, bool transpose,
                                 Callback<void(const Batch&)> visit) {
  REQUIRE(solvers.is_factorised() && only < solvers.count() && columns >= 1);
  const Lists& batches = solvers.batches;
  in_parallel(only < 0 ? batches.count() : 1, 4, [&](size_t first, size_t last) {
    for (size_t b = first; b < last; b++)
      visit(Batch(solvers, only < 0 ? batches.begin(b) : &only, only < 0 ? batches.size(b) : 1,
                  columns, transpose));
  });
}
