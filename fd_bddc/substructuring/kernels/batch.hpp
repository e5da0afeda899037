// Subdomains that share their factors are solved together, one in each of the `Lanes`.
#pragma once
#include "subdomains.hpp"

// The two directions in which entries move between a rank's vector and a batch's.
inline constexpr auto load = [](const double& outer, double& inner) { inner = outer; };
inline constexpr auto store = [](double& outer, const double& inner) { outer = inner; };

template <class T>
class Batch {
  static constexpr int lanes = sizeof(T) / sizeof(double);
  const Subdomain* members[lanes];

  // index(s, i) finds entry i of the subdomain s in the rank's vector.
  template <class Move, class Outer, class Index>
  void move(Move direction, Outer* outer, T* inner, int n, Index index) const {
    for (int lane = 0; lane < lanes; lane++) {
      const Subdomain& s = *members[lane];
      double* entry = reinterpret_cast<double*>(inner) + lane;
      for (int i = 0; i < n; i++) direction(outer[index(s, i)], entry[i * lanes]);
    }
  }

 public:
  static constexpr T zero{};
  const Factors& factors;
  const Shape& shape;
  const int fields, interior, interface, nodal, own;  // numbers of unknowns

  // Spare lanes repeat the last subdomain.
  Batch(const Subdomains& subdomains, const int* which, int count)
      : factors(*subdomains.all[*which].factors),
        shape(*subdomains.all[*which].shape),
        fields(subdomains.sizes.nc),
        interior(shape.interior * fields),
        interface(shape.interface() * fields),
        nodal(interior + interface),
        own(subdomains.all[*which].own.size()) {
    for (int lane = 0; lane < lanes; lane++)
      members[lane] = &subdomains.all[which[std::min(lane, count - 1)]];
  }

  // Room for all of a subdomain's unknowns, twice.
  T* space() const { return scratch<Batch, T>(2 * (nodal + own)); }

  template <class Move>
  void move_interior(Move direction, double* work, T* x) const {
    if (fields == 2)
      move(direction, work, x, interior,
           [](auto& s, unsigned i) { return size_t(s.nodes[i / 2]) * 2 + i % 2; });
    else
      move(direction, work, x, interior, [n = unsigned(fields)](auto& s, unsigned i) {
        return size_t(s.nodes[i / n]) * n + i % n;
      });
  }

  template <class Move>
  void move_own(Move direction, double* work, T* x) const {
    move(direction, work, x, own, [](auto& s, int i) { return s.own[i]; });
  }

  template <class Move, class Outer>
  void move_interface(Move direction, Outer* broken, T* x) const {
    move(direction, broken, x, interface, [](auto& s, int i) { return s.interface_offset + i; });
  }

  template <class Move, class Outer>
  void move_primal(Move direction, Outer* broken, T* x) const {
    move(direction, broken, x, shape.constraints.size() * fields,
         [](auto& s, int i) { return s.primal_offset + i; });
  }
};

// Call solve(batch) for the listed subdomains. Neighbours in the list may form a batch.
template <class Solve>
void for_batches(const Subdomains& subdomains, int count, const int* which, Solve solve) {
  constexpr int fewest = std::max(lane_count / 2, 2);
  for (const int* end = which + count; which != end;) {
    int run = 1;
    while (run < lane_count && which + run != end &&
           subdomains.all[which[run]].factors == subdomains.all[*which].factors)
      run++;
    if (run >= fewest) solve(Batch<Lanes>(subdomains, which, run)), which += run;
    else solve(Batch<double>(subdomains, which++, 1));
  }
}
