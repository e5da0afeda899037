// The factorisation of one local matrix, shared by all subdomains that have this matrix.
//
// Unknowns are eliminated in three stages: discontinuous ones in their cells; interior ones front
// by front, which leaves the local Schur complement; and dual ones, which leaves the local
// coarse matrix. The solves work in place on local vectors, with the fields of a node adjacent.
#pragma once
#include "arena.hpp"
#include "assembler.hpp"

class Factors {
  using Buffer = std::vector<double>;
  Arena& arena;
  const Shape& shape;
  const Sizes sizes;
  size_t size;
  double* storage;
  std::vector<Elimination> fronts;
  Square schur;
  Elimination dual;
  double second_field = 1;  // Its size over the first's, if there are two and they are coupled.

  static double* sized(Buffer& buffer, size_t n) {
    if (buffer.size() < n) buffer.resize(n);
    return buffer.data();
  }

  // Scratch space of at least n numbers.
  template <int Id>
  static double* scratch(size_t n) {
    static thread_local Buffer buffer;
    return sized(buffer, n);
  }

  // Add a child's Schur complement to its parent's front, `Run` adjacent columns at a time.
  template <int Run>
  static void extend_add(const Front& child, const double* from, double* __restrict F, size_t m) {
    const size_t k = child.pivots, r = child.in_parent.size();
    const int* to = child.in_parent.data();
    for (size_t i = 0; i < r; i++) {
      const double* row = from + (k + i) * (k + r) + k;
      double* target = F + to[i] * m;
      for (size_t j = 0; j < r; j += Run)
        for (int l = 0; l < Run; l++) target[to[j] + l] += row[j + l];
    }
  }

  // The multifrontal method. Dirichlet rows and columns become those of the identity.
  // Returns the last front, whose trailing block is the Schur complement.
  const double* eliminate_interior(bool& regular) {
    const int nc = sizes.nc;
    std::vector<uint8_t> fixed(shape.nodes * nc);
    for (int unknown : shape.fixed) fixed[unknown] = true;
    static thread_local std::vector<Buffer> stack;
    std::vector<const Front*> waiting;  // the fronts on the stack
    for (size_t index = 0; index < fronts.size(); index++) {
      const Front& front = shape.fronts[index];
      const size_t m = front.unknowns.size(), top = waiting.size();
      if (stack.size() <= top) stack.emplace_back();
      double* F = sized(stack[top], m * m);
      std::fill_n(F, m * m, 0.);
      for (auto [slot, row, column] : front.entries)
        for (int f = 0; f < nc; f++)
          for (int g = 0; g < nc; g++)
            F[(row + f) * m + column + g] = matrix.block(slot)[f * nc + g];
      for (size_t i = 0; i < m && !shape.fixed.empty(); i++)
        if (fixed[front.unknowns[i]]) {
          for (size_t j = 0; j < m; j++) F[i * m + j] = F[j * m + i] = 0;
          F[i * m + i] = int(i) < front.pivots || index + 1 == fronts.size();
        }
      for (size_t child = top - front.children; child < top; child++)
        (nc % 2 ? extend_add<1> : extend_add<2>)(*waiting[child], stack[child].data(), F, m);
      regular &= fronts[index].compute(F, second_field);
      waiting.resize(top - front.children);
      std::swap(stack[waiting.size()], stack[top]);
      waiting.push_back(&front);
    }
    return stack[0].data();
  }

  // Change to a basis in which each primal value is an unknown, and eliminate the others.
  bool eliminate_dual(const double* S, size_t ld) {
    const size_t nc = sizes.nc, n = schur.n;
    double *F = scratch<0>(n * n), *T = scratch<1>(n * n), *sums = scratch<2>(nc * n);
    for (size_t i = 0; i < n; i++) std::copy_n(S + i * ld, n, F + i * n);
    // Each pass changes the basis of the rows and transposes.
    for (int pass = 0; pass < 2; pass++) {
      for (auto& reflector : shape.reflectors) {
        reflector.apply(F, nc * n, nc * n, sums);
        double* rows = F + reflector.pivot * nc * n;
        for (size_t j = 0; j < nc * n; j++) rows[j] *= 1 / reflector.scale;
      }
      const int* order = shape.dual_first.data();
      size_t i = 0;
      for (; i + 4 <= n; i += 4) {
        const double *a = F + order[i] * n, *b = F + order[i + 1] * n, *c = F + order[i + 2] * n,
                     *d = F + order[i + 3] * n;
        for (size_t j = 0; j < n; j++) {
          double* __restrict t = T + j * n + i;
          t[0] = a[j], t[1] = b[j], t[2] = c[j], t[3] = d[j];
        }
      }
      for (; i < n; i++)
        for (size_t j = 0; j < n; j++) T[j * n + i] = F[order[i] * n + j];
      std::swap(F, T);
    }
    const bool regular = dual.compute(F, second_field);
    for (int i = 0; i < dual.r; i++)
      std::copy_n(F + (dual.k + i) * n + dual.k, dual.r, coarse + i * dual.r);
    return regular;
  }

  // Call action(d, values, node, field) for the cells' couplings X, or Y, that do not vanish.
  template <class Action>
  void for_couplings(bool Y, Action action) const {
    for (int d = 0; d < sizes.nd; d++)
      for (int a = 0; a < sizes.nn; a++)
        for (int f = 0; f < sizes.nc; f++)
          if (const double* values = matrix.coupling(Y, d, a, f)) action(d, values, a, f);
  }

 public:
  LocalMatrix matrix;
  const bool symmetric;
  const std::vector<double> diagonal_size;
  const std::vector<uint8_t> constant_kernel;
  double* coarse;
  Status status;

  Factors(const Factors&) = delete;
  ~Factors() { arena.give_back(storage, size); }

  Factors(const LocalMatrix& given, Arena& arena)
      : arena(arena),
        shape(*given.shape),
        sizes(given.sizes),
        dual(0, 0, false),
        matrix(given),
        symmetric(given.symmetric()),
        diagonal_size(given.diagonal_size()),
        constant_kernel(given.constant_kernel()) {
    if (auto& d = diagonal_size; sizes.nc == 2 && d[0] && d[1] && d[2] && d[3])
      second_field = std::sqrt(d[0] / d[1] * (d[2] / d[3]));
    const int n = shape.interface() * sizes.nc, primal = shape.constraints.size() * sizes.nc;
    const auto distinct = matrix.compress();
    schur = {n, symmetric, nullptr};
    dual = {n - primal, primal, symmetric};
    // Room for a few more cell entries than there are gives a shape's factors one size.
    size = schur.size() + dual.size() + size_t(primal) * primal + matrix.block_entries() +
           (distinct.size() + 5) / 6 * 6 * matrix.cell_count();
    for (auto& front : shape.fronts) {
      fronts.emplace_back(front.pivots, front.unknowns.size() - front.pivots, symmetric);
      size += fronts.back().size();
    }

    schur.data = storage = arena.take(size);
    coarse = dual.place(schur.data + schur.size());
    double* next = coarse + size_t(primal) * primal;
    for (auto& front : fronts) next = front.place(next);
    for (const double* values : distinct) {
      std::replace(matrix.cells.begin(), matrix.cells.end(), values,
                   const_cast<const double*>(next));
      next = std::copy_n(values, matrix.cell_count(), next);
    }
    std::copy_n(given.blocks, matrix.block_entries(), next);
    matrix.blocks = next;

    bool regular = true;
    const size_t k = fronts.back().k, m = k + n;
    const double* S = eliminate_interior(regular) + k * m + k;
    schur.store(S, m);
    const bool dual_regular = eliminate_dual(S, m);
    status = !regular ? singular_interior : !dual_regular ? singular_dual : ok;
  }

  // Move the right-hand side of the interior to the interface, and that of the cells' unknowns
  // unless `own` is null. `own` lists the first unknown of all cells, then the second, and so on.
  void condense(double* b, const double* own, bool transpose) const {
    const size_t cells = matrix.cell_count(), nn = sizes.nn, nc = sizes.nc;
    if (own)
      for_couplings(!transpose, [&](int d, const double* values, int a, int f) {
        for (size_t c = 0; c < cells; c++)
          b[shape.cell_nodes[c * nn + a] * nc + f] -= values[c] * own[d * cells + c];
      });
    for (int unknown : shape.fixed) b[unknown] = 0;
    double* v = scratch<0>(shape.nodes * nc);
    for (size_t index = 0; index < fronts.size(); index++) {
      const int* unknowns = shape.fronts[index].unknowns.data();
      const Elimination& front = fronts[index];
      for (int i = 0; i < front.k + front.r; i++) v[i] = b[unknowns[i]];
      front.forward(v, transpose);
      for (int i = front.k; i < front.k + front.r; i++) b[unknowns[i]] = v[i];
    }
  }

  // Given what `condense` left in the interior, and the solution on the interface, find the rest.
  void extend(double* x, const double* own, double* __restrict own_solution, bool transpose) const {
    const size_t cells = matrix.cell_count(), nn = sizes.nn, nc = sizes.nc;
    double *v = scratch<0>(shape.nodes * nc), *solved = scratch<1>(shape.nodes * nc);
    for (size_t index = fronts.size(); index--;) {
      const int* unknowns = shape.fronts[index].unknowns.data();
      const Elimination& front = fronts[index];
      for (int i = 0; i < front.k + front.r; i++) v[i] = x[unknowns[i]];
      front.backward(v, solved, transpose);
      for (int i = 0; i < front.k; i++) x[unknowns[i]] = solved[i];
    }
    for (int unknown : shape.fixed) x[unknown] = 0;

    std::fill_n(own_solution, cells * sizes.nd, 0.);
    for (int d = 0; own && d < sizes.nd; d++)
      for (int e = 0; e < sizes.nd; e++)
        if (const double* values = transpose ? matrix.G(e, d) : matrix.G(d, e))
          for (size_t c = 0; c < cells; c++)
            own_solution[d * cells + c] += values[c] * own[e * cells + c];
    for_couplings(transpose, [&](int d, const double* values, int a, int f) {
      for (size_t c = 0; c < cells; c++)
        own_solution[d * cells + c] -= values[c] * x[shape.cell_nodes[c * nn + a] * nc + f];
    });
  }

  void apply_schur(const double* x, double* y, bool transpose) const {
    std::fill_n(y, schur.n, 0.);
    schur.apply(x, y, transpose);
  }

  // Find the coarse residual of the interface residual r, and prepare r for `solve_dual`.
  void restrict_to_primal(double* r, double* primal, bool transpose) const {
    const int nc = sizes.nc;
    double *v = scratch<0>(schur.n), *sums = scratch<2>(nc);
    for (auto& reflector : shape.reflectors) reflector.apply(r, nc, nc, sums);
    for (int i = 0; i < schur.n; i++) v[i] = r[shape.dual_first[i]];
    for (int i = 0; i < dual.r; i++) v[dual.k + i] /= shape.reflectors[i / nc].scale;
    dual.forward(v, transpose);
    std::copy_n(v, dual.k, r);
    std::copy_n(v + dual.k, dual.r, primal);
  }

  // Overwrite a prepared residual by the local solution with the given primal values.
  void solve_dual(double* r, const double* primal, bool transpose) const {
    const int nc = sizes.nc;
    double *x = scratch<0>(schur.n), *sums = scratch<2>(nc);
    std::copy_n(primal, dual.r, r + dual.k);
    dual.backward(r, x, transpose);
    for (int i = 0; i < dual.r; i++) x[dual.k + i] = primal[i] / shape.reflectors[i / nc].scale;
    for (int i = 0; i < schur.n; i++) r[shape.dual_first[i]] = x[i];
    for (size_t j = shape.reflectors.size(); j--;) shape.reflectors[j].apply(r, nc, nc, sums);
  }
};
