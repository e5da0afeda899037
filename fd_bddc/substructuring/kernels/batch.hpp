// Moves entries between the rank's vectors and the local ones on which the solves work.
//
// Subdomains that share their exact factors, or their matrix, are taken together, one in each of
// the `Lanes`. A decoupled subdomain is taken alone, with its fields sorted into `Pair`s.
#pragma once
#include "subdomains.hpp"

enum Direction { load, store };

// A vector holds the right-hand sides of equations, or the values of unknowns. That matters to a
// decoupled subdomain, since the state's equation need not be in the state's row.
enum Role { loads, values };

// A local vector has entries of the type T, for up to `Members` subdomains.
template <class T, int Members>
class Batch {
  const Subdomain* const* members;
  const int count, fields;
  const int* places;  // for each role and field, where it stands among a node's numbers

  // The `items` nodes, or constraints, of a subdomain s stand in the rank's vector from s.*offset
  // on.
  template <Direction direction, class Outer>
  void move(Role role, Outer* outer, size_t Subdomain::*offset, T* inner, int items,
            const double* factors) const {
    with_fields(fields, [&](auto nc) {
      int place[nc];
      double factor[nc];
      for (int f = 0; f < nc; f++) {
        place[f] = places ? places[role * nc + f] : f;
        factor[f] = factors ? factors[f] : 1;
      }
      // Spare lanes are loaded with the last subdomain again, and are not stored.
      for (int lane = 0; lane < (direction == load ? Members : count); lane++) {
        Outer* __restrict entries = outer + members[std::min(lane, count - 1)]->*offset;
        double* __restrict numbers = reinterpret_cast<double*>(inner) + lane;
        for (int i = 0; i < items * nc; i += nc)
          for (int f = 0; f < nc; f++)
            if constexpr (direction == load)
              numbers[(i + place[f]) * Members] = factor[f] * entries[i + f];
            else entries[i + f] = factor[f] * numbers[(i + place[f]) * Members];
      }
    });
  }

 public:
  const Shape& shape;
  const int interior, interface;  // the lengths of local vectors

  Batch(const Subdomain* const* members, int count, int fields, const int* places = nullptr)
      : members(members),
        count(count),
        fields(fields),
        places(places),
        shape(*members[0]->shape),
        interior(shape.interior * fields * Members * sizeof(double) / sizeof(T)),
        interface(shape.interface() * fields * Members * sizeof(double) / sizeof(T)) {}

  // Room for two local vectors.
  T* space() const { return scratch<Batch, T>(2 * (interior + interface)); }

  // On the way, each field may be multiplied by a factor.
  template <Direction direction, class Vector>
  void move_interior(Role role, Vector interiors, T* x, const double* factors = nullptr) const {
    move<direction>(role, interiors.data, &Subdomain::interior_offset, x, shape.interior, factors);
  }

  template <Direction direction, class Vector>
  void move_interface(Role role, Vector broken, T* x) const {
    move<direction>(role, broken.data, &Subdomain::interface_offset, x, shape.interface(), nullptr);
  }

  template <Direction direction, class Vector>
  void move_primal(Role role, Vector broken, T* x) const {
    move<direction>(role, broken.data, &Subdomain::primal_offset, x, shape.basis.primal(), nullptr);
  }
};

// Call visit(batch, its first subdomain) for all subdomains, or for the one numbered `only` if that
// is not negative. Those for which `shared` gives the same pointer, and not null, may form a batch.
template <class Shared, class Visit>
void for_batches(const Subdomains& subdomains, int only, Shared shared, Visit visit) {
  REQUIRE(subdomains.by_factors.size() == subdomains.all.size() &&
          only < int(subdomains.all.size()));
  const int* next = only < 0 ? subdomains.by_factors.data() : &only;
  const int* end = next + (only < 0 ? subdomains.all.size() : 1);
  while (next != end) {
    const Subdomain* members[lane_count] = {&subdomains.all[*next]};
    const void* common = shared(*members[0]);
    int run = 1;
    for (; common && run < lane_count && next + run != end; run++)
      if (shared(*(members[run] = &subdomains.all[next[run]])) != common) break;
    if (run >= std::max(lane_count / 2, 2)) {
      visit(Batch<Lanes, lane_count>(members, run, subdomains.layout.fields), *members[0]);
      next += run;
    } else {
      visit(Batch<double, 1>(members, 1, subdomains.layout.fields), *members[0]);
      next++;
    }
  }
}

// Call solve(batch, factors), where `factors` has the solves of `Factors` for the batch's vectors.
template <class Solve>
void for_solvers(const Subdomains& subdomains, int only, bool transpose, Solve solve) {
  const Split split = subdomains.split;
  const int fields = subdomains.layout.fields;
  std::vector<int> places(2 * fields);
  int* rows = &places[(transpose ? values : loads) * fields];
  int* columns = &places[(transpose ? loads : values) * fields];
  for (int f = 0; f < split.half; f++) {
    rows[split.state_row + f] = columns[split.state_column() + f] = 2 * f;
    rows[split.adjoint_row + f] = columns[split.adjoint_column() + f] = 2 * f + 1;
  }
  auto shared = [](const Subdomain& s) { return s.exact.get(); };
  for_batches(subdomains, only, shared, [&](auto batch, const Subdomain& s) {
    if (s.exact) return solve(batch, *s.exact->factors);
    const Subdomain* alone = &s;
    const Batch<Pair, 1> pairs(&alone, 1, fields, places.data());
    const double scale = s.decoupled->coupling.adjoint_scale;
    if (s.state->single) solve(pairs, PairSolver(*s.state->single, *s.shape, split.half, scale));
    else solve(pairs, PairSolver(*s.state->full, *s.shape, split.half, scale));
  });
}
