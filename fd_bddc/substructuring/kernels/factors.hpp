// The factorisation of one local matrix, shared by all subdomains that have this matrix.
//
// Unknowns are eliminated in three stages: discontinuous ones in their cells; interior ones front
// by front, which leaves the local Schur complement; and dual ones, which leaves the local
// coarse matrix. The solves work in place on local vectors, with the fields of a node adjacent.
#pragma once
#include <memory>

#include "local_matrix.hpp"

class Factors {
  const Sizes sizes;
  std::unique_ptr<double[]> storage;
  std::vector<Elimination> fronts;
  Elimination dual;

  // Scratch space of at least n numbers.
  template <int Id>
  static double* scratch(size_t n) {
    static thread_local std::vector<double> space;
    if (space.size() < n) space.resize(n);
    return space.data();
  }

  Elimination cell(int c) const {
    return {sizes.nd, sizes.nd + sizes.nn * sizes.nc, false,
            const_cast<double*>(matrix.cells.data()) + size_t(c) * LocalMatrix::cell_size(sizes)};
  }

  // The multifrontal method. Dirichlet rows and columns become those of the identity.
  bool eliminate_interior() {
    const int nc = sizes.nc;
    std::vector<uint8_t> fixed(shape.nodes * nc);
    for (int unknown : shape.fixed) fixed[unknown] = true;
    std::vector<int> waiting;  // fronts whose Schur complements lie on the stack
    size_t top = 0;
    bool regular = true;
    for (size_t index = 0; index < fronts.size(); index++) {
      const Front& front = shape.fronts[index];
      const int m = fronts[index].m, k = fronts[index].k, r = m - k;
      double* F = scratch<0>(size_t(m) * m);
      std::fill_n(F, size_t(m) * m, 0.);
      for (auto [slot, row, column] : front.entries)
        for (int i = row; i < row + nc; i++)
          for (int j = column; j < column + nc; j++)
            F[size_t(i) * m + j] = fixed[front.unknowns[i]] || fixed[front.unknowns[j]]
                                       ? double(i == j)
                                       : matrix.blocks[(size_t(slot) * nc + i - row) * nc + j - column];
      for (int c = 0; c < front.children; c++) {
        const std::vector<int>& to = shape.fronts[waiting.back()].in_parent;
        const size_t n = to.size();
        waiting.pop_back();
        top -= n * n;
        const double* update = scratch<1>(0) + top;
        for (size_t i = 0; i < n; i++)
          for (size_t j = 0; j < n; j++) F[size_t(to[i]) * m + to[j]] += update[i * n + j];
      }
      regular &= fronts[index].compute(F);
      double* update = index + 1 == fronts.size() ? schur : scratch<1>(top + size_t(r) * r) + top;
      for (int i = 0; i < r; i++) std::copy_n(F + size_t(k + i) * m + k, r, update + size_t(i) * r);
      waiting.push_back(index);
      top += size_t(r) * r;
    }
    return regular;
  }

  // Change to a basis in which each primal value is an unknown, and eliminate the others.
  bool eliminate_dual() {
    const int nc = sizes.nc, n = dual.m, k = dual.k;
    double *F = scratch<0>(size_t(n) * n), *T = scratch<1>(size_t(n) * n), *sums = scratch<2>(nc * n);
    std::copy_n(schur, size_t(n) * n, F);
    // Each pass changes the basis of the rows and transposes.
    for (int pass = 0; pass < 2; pass++) {
      for (auto& reflector : shape.reflectors) {
        reflector.apply(F, nc * n, nc * n, sums);
        double* rows = F + size_t(reflector.pivot) * nc * n;
        for (int j = 0; j < nc * n; j++) rows[j] *= 1 / reflector.scale;
      }
      for (int first = 0; first < n; first += 8) {
        const int last = std::min(first + 8, n);
        for (int j = 0; j < n; j++)
          for (int i = first; i < last; i++) T[size_t(j) * n + i] = F[size_t(shape.dual_first[i]) * n + j];
      }
      std::swap(F, T);
    }
    const bool regular = dual.compute(F);
    for (int i = k; i < n; i++) std::copy_n(F + size_t(i) * n + k, n - k, coarse + (i - k) * (n - k));
    return regular;
  }

 public:
  const Shape& shape;
  const LocalMatrix matrix;
  const bool symmetric;
  const std::vector<uint8_t> constant_kernel;
  double *schur, *coarse;
  Status status;

  Factors(const Shape& shape, Sizes sizes, const LocalMatrix& matrix)
      : sizes(sizes), shape(shape), matrix(matrix), symmetric(matrix.symmetric(shape, sizes.nc)),
        constant_kernel(matrix.constant_kernel(shape, sizes.nc)) {
    const int n = shape.interface() * sizes.nc, primal = shape.constraints.size() * sizes.nc;
    dual = {n - primal, n, symmetric, nullptr};
    size_t size = size_t(n) * n + size_t(primal) * primal + dual.size();
    for (auto& front : shape.fronts) {
      fronts.push_back({front.pivots, int(front.unknowns.size()), symmetric, nullptr});
      size += fronts.back().size();
    }
    storage.reset(new double[size]);
    schur = storage.get();
    coarse = schur + size_t(n) * n;
    dual.data = coarse + size_t(primal) * primal;
    double* next = dual.data + dual.size();
    for (auto& front : fronts) front.data = next, next += front.size();

    const bool interior_regular = eliminate_interior(), dual_regular = eliminate_dual();
    status = !interior_regular ? singular_interior : !dual_regular ? singular_dual : ok;
  }

  // Move the right-hand side of the cells' unknowns, `own`, and of the interior to the interface.
  void condense(double* b, const double* own, bool transpose) const {
    const int nn = sizes.nn, nc = sizes.nc, nd = sizes.nd;
    double* v = scratch<0>(shape.nodes * nc + nd + nn * nc);
    for (size_t c = 0; nd && c < shape.cell_nodes.size() / nn; c++) {
      if (std::all_of(own + c * nd, own + (c + 1) * nd, [](double r) { return r == 0; })) continue;
      std::copy_n(own + c * nd, nd, v);
      std::fill_n(v + nd, nn * nc, 0.);
      cell(c).forward(v, transpose);
      for (int a = 0; a < nn; a++)
        for (int f = 0; f < nc; f++) b[shape.cell_nodes[c * nn + a] * nc + f] += v[nd + a * nc + f];
    }
    for (int unknown : shape.fixed) b[unknown] = 0;
    for (size_t index = 0; index < fronts.size(); index++) {
      const int* unknowns = shape.fronts[index].unknowns.data();
      const Elimination& front = fronts[index];
      for (int i = 0; i < front.m; i++) v[i] = b[unknowns[i]];
      front.forward(v, transpose);
      for (int i = front.k; i < front.m; i++) b[unknowns[i]] = v[i];
    }
  }

  // Given what `condense` left in the interior, and the solution on the interface, find the rest.
  void extend(double* x, double* own, bool transpose) const {
    const int nn = sizes.nn, nc = sizes.nc, nd = sizes.nd, m = nn * nc;
    double *v = scratch<0>(shape.nodes * nc + nd + m), *solved = scratch<1>(shape.nodes * nc + nd);
    for (size_t index = fronts.size(); index--;) {
      const int* unknowns = shape.fronts[index].unknowns.data();
      const Elimination& front = fronts[index];
      for (int i = 0; i < front.m; i++) v[i] = x[unknowns[i]];
      front.backward(v, solved, transpose);
      for (int i = 0; i < front.k; i++) x[unknowns[i]] = solved[i];
    }
    for (int unknown : shape.fixed) x[unknown] = 0;
    if (nn == 3 && nc == 2 && nd == 2) extend_to_cells<3, 2, 2>(x, own, transpose);
    else if (nd) extend_to_cells<0, 0, 0>(x, own, transpose);
  }

  // The template fixes the sizes for the compiler; NN = 0 leaves them to run time.
  template <int NN, int NC, int ND>
  void extend_to_cells(const double* x, double* own, bool transpose) const {
    const int nn = NN ? NN : sizes.nn, nc = NN ? NC : sizes.nc, nd = NN ? ND : sizes.nd;
    const int m = nn * nc, ne = nd + m;
    for (size_t c = 0; c < shape.cell_nodes.size() / nn; c++) {
      const Elimination e = cell(c);
      double solved[nd];
      for (int d = 0; d < nd; d++) {
        const double* coupling = transpose ? e.Y() + d * m : e.X() + d * ne;
        double sum = 0;
        for (int i = 0; i < nd; i++) sum += e.data[transpose ? i * ne + d : d * ne + i] * own[c * nd + i];
        for (int a = 0; a < nn; a++)
          for (int f = 0; f < nc; f++) sum -= coupling[a * nc + f] * x[shape.cell_nodes[c * nn + a] * nc + f];
        solved[d] = sum;
      }
      std::copy_n(solved, nd, own + c * nd);
    }
  }

  void apply_schur(const double* x, double* y, bool transpose) const {
    std::fill_n(y, dual.m, 0.);
    (transpose ? multiply_transposed : multiply)(dual.m, dual.m, 1, schur, dual.m, x, y);
  }

  // Find the coarse residual of the interface residual r, and prepare r for `solve_dual`.
  void restrict_to_primal(double* r, double* primal, bool transpose) const {
    const int nc = sizes.nc;
    double *v = scratch<0>(dual.m), *sums = scratch<2>(nc);
    for (auto& reflector : shape.reflectors) reflector.apply(r, nc, nc, sums);
    for (int i = 0; i < dual.m; i++) v[i] = r[shape.dual_first[i]];
    for (int i = dual.k; i < dual.m; i++) v[i] /= shape.reflectors[(i - dual.k) / nc].scale;
    dual.forward(v, transpose);
    std::copy_n(v, dual.k, r);
    std::copy(v + dual.k, v + dual.m, primal);
  }

  // Overwrite a prepared residual by the local solution with the given primal values.
  void solve_dual(double* r, const double* primal, bool transpose) const {
    const int nc = sizes.nc;
    double *v = scratch<0>(dual.m), *x = scratch<1>(dual.m), *sums = scratch<2>(nc);
    std::copy_n(r, dual.k, v);
    std::copy_n(primal, dual.m - dual.k, v + dual.k);
    dual.backward(v, x, transpose);
    for (int i = 0; i < dual.m - dual.k; i++) x[dual.k + i] = primal[i] / shape.reflectors[i / nc].scale;
    for (int i = 0; i < dual.m; i++) r[shape.dual_first[i]] = x[i];
    for (size_t j = shape.reflectors.size(); j--;) shape.reflectors[j].apply(r, nc, nc, sums);
  }
};
