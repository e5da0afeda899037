// A view of what remains of a subdomain's discontinuous unknowns, once each cell has eliminated its
// own: the G, X and Y of an Elimination.
//
// A vector of these unknowns lists the first unknown of all cells, then the second, and so on.
#pragma once
#include "shape.hpp"

struct CellUnknowns {
  const Shape* shape;
  int fields;
  int count;  // unknowns a cell
  // For each entry of G, then of X, then of Y: its values in all cells. Null stands for zeros.
  std::vector<const double*> entries;

  size_t cells() const { return shape->cells.count(); }

  // Drop the entries that vanish, and let equal ones share their values. Of the 28 in the paper's
  // problem, at most 5 are left. Returns these.
  std::vector<const double*> compress() {
    std::vector<const double*> distinct;
    for (auto& entry : entries) {
      auto twin = std::find_if(distinct.begin(), distinct.end(), [&](const double* other) {
        return close(entry, other, 1, tolerance::same_coupling) &&
               close(entry, other, cells(), tolerance::same_coupling);
      });
      if (twin != distinct.end()) entry = *twin;
      else if (close(entry, nullptr, cells(), 0)) entry = nullptr;
      else distinct.push_back(entry);
    }
    return distinct;
  }

  // Whether others, which may be compressed, differ by no more than rounded coordinates explain.
  bool matches(const CellUnknowns& other) const {
    for (size_t i = 0; i < entries.size(); i++)
      if (!close(entries[i], other.entries[i], cells(), tolerance::same_entry)) return false;
    return true;
  }

  // Move their right-hand side `loads` to that of the continuous unknowns.
  void condense(const double* loads, double* b, bool transpose) const {
    for_couplings(!transpose,
                  [&](size_t own, size_t nodal, double value) { b[nodal] -= value * loads[own]; });
  }

  // Solve for them, given the solution x for the continuous unknowns. `loads` may be null.
  void extend(const double* loads, const double* x, double* __restrict solution,
              bool transpose) const {
    std::fill_n(solution, cells() * count, 0.);
    for (int d = 0; loads && d < count; d++)
      for (int e = 0; e < count; e++)
        if (const double* G = entries[transpose ? e * count + d : d * count + e])
          for (size_t c = 0; c < cells(); c++)
            solution[d * cells() + c] += G[c] * loads[e * cells() + c];
    for_couplings(transpose, [&](size_t own, size_t nodal, double value) {
      solution[own] -= value * x[nodal];
    });
  }

 private:
  // Call action(own unknown, continuous unknown, value) for the entries of X, or of Y.
  template <class Action>
  void for_couplings(bool Y, Action action) const {
    const int nn = shape->cells.size(0), *nodes = shape->cells.nodes.data();
    auto entry = entries.begin() + count * (count + Y * nn * fields);
    for (int d = 0; d < count; d++)
      for (int a = 0; a < nn; a++)
        for (int f = 0; f < fields; f++)
          if (const double* values = *entry++)
            for (size_t c = 0; c < cells(); c++)
              action(d * cells() + c, nodes[c * nn + a] * fields + f, values[c]);
  }

  // Whether each entry of b, or zero if b is null, is within a fraction of that of a.
  static bool close(const double* a, const double* b, size_t n, double tolerance) {
    int64_t far = 0;
    if (b)
      for (size_t i = 0; i < n; i++) far |= std::fabs(a[i] - b[i]) > tolerance * std::fabs(a[i]);
    else
      for (size_t i = 0; i < n; i++) far |= a[i] != 0;
    return !far;
  }
};
