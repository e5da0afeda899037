// What is needed to solve for a subdomain's discontinuous unknowns, after each cell has eliminated
// its own. Write an element matrix as [[A, B], [C, D]], with the discontinuous unknowns first. Each
// cell then keeps G = inv(A), X = G B and Y = (C G)^T.
//
// A vector of these unknowns lists the first unknown of all cells, then the second, and so on.
#pragma once
#include "shape.hpp"
#include "tolerances.hpp"

class CellUnknowns {
  const Shape* shape = nullptr;
  int count = 0;  // unknowns a cell
  // For each entry of G, then of X, then of Y: its values in all cells. Null stands for zeros.
  std::vector<const double*> entries;
  Buffer<double> storage;

  size_t cells() const { return shape->cells(); }

 public:
  CellUnknowns() = default;

  // `values` has a row for each of the n entries of G, X and Y, with a value for each cell, and
  // rows lie `stride` apart. Rows of zeros are dropped, and equal rows are stored once. Of the 28
  // in the paper's problem, at most 5 are left.
  NOINLINE CellUnknowns(const Shape& shape, int count, const double* values, int n, size_t stride)
      : shape(&shape), count(count), entries(n) {
    Scratch<int> distinct(n), place(n);
    int found = 0;
    for (int i = 0; i < n; i++) {
      const double* entry = values + i * stride;
      place[i] = -1;
      for (int k = 0; k < found && place[i] < 0; k++)
        if (close(entry, values + distinct[k] * stride, 1, tolerance::same_coupling) &&
            close(entry, values + distinct[k] * stride, cells(), tolerance::same_coupling))
          place[i] = k;
      if (place[i] < 0 && !close(entry, nullptr, cells(), 0)) distinct[place[i] = found++] = i;
    }
    storage = Buffer<double>(found * cells());
    for (int k = 0; k < found; k++)
      std::copy_n(values + distinct[k] * stride, cells(), storage + k * cells());
    for (int i = 0; i < n; i++) entries[i] = place[i] < 0 ? nullptr : storage + place[i] * cells();
  }

  // Whether each entry of `other` agrees with ours to this relative tolerance.
  bool matches(const CellUnknowns& other, double tolerance) const {
    for (size_t i = 0; i < entries.size(); i++)
      if (entries[i] ? !close(entries[i], other.entries[i], cells(), tolerance)
                     : bool(other.entries[i]))
        return false;
    return true;
  }

  // Move `loads`, the right-hand side of the discontinuous unknowns, to b, that of the others.
  void condense(const double* loads, double* b, bool transpose) const {
    for_couplings(!transpose,
                  [&](size_t own, size_t nodal, double value) { b[nodal] -= value * loads[own]; });
  }

  // Solve for the discontinuous unknowns, given the solution x for the others. `loads` may be null.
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
    const int nn = shape->cell_nodes.size() / cells(), fields = shape->fields;
    const Unpacked nodes(shape->cell_nodes);
    auto entry = entries.begin() + count * (count + Y * nn * fields);
    for (int d = 0; d < count; d++)
      for (int a = 0; a < nn; a++)
        for (int f = 0; f < fields; f++)
          if (const double* values = *entry++)
            for (size_t c = 0; c < cells(); c++)
              action(d * cells() + c, nodes[c * nn + a] * fields + f, values[c]);
  }

  // Whether each entry of b, or zero if b is null, is within a fraction of that of a.
  NOINLINE static bool close(const double* a, const double* b, size_t n, double tolerance) {
    int64_t far = 0;
    const double factor = b != nullptr, *other = b ? b : a;
#pragma omp simd reduction(| : far)
    for (size_t i = 0; i < n; i++)
      far |= std::fabs(a[i] - factor * other[i]) > tolerance * std::fabs(a[i]);
    return !far;
  }
};
