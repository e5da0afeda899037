// The factorisation of one local matrix, shared by all subdomains that have this matrix.
//
// Unknowns are eliminated in three stages: discontinuous ones in their cells; interior ones front
// by front, which leaves the local Schur complement; and dual ones, which leaves the local
// coarse matrix. The solves work in place on local vectors, with the fields of a node adjacent.
// Their entries are numbers, or `Lanes` for several subdomains at once.
#pragma once
#include "arena.hpp"
#include "assembler.hpp"

class Factors {
  Arena& arena;
  const Shape& shape;
  const Sizes sizes;
  size_t size;
  double* storage;
  Pivoting pivoting;
  Multifrontal interior;
  Square schur;
  Elimination dual;

  // Dirichlet rows and columns become those of the identity.
  Multifrontal::Result eliminate_interior() const {
    const int nc = sizes.nc;
    std::vector<uint8_t> fixed(shape.nodes * nc);
    for (int unknown : shape.fixed) fixed[unknown] = true;
    static thread_local Multifrontal::Stack stack;
    return interior.factorise(pivoting, stack, [&](size_t index, double* F, size_t m) {
      const Front& front = shape.fronts[index];
      for (auto [slot, row, column] : shape.entries[index]) {
        const double* block = matrix.block(slot);
        double* target = F + row * m + column;
        if (nc == 2) std::copy_n(block, 2, target), std::copy_n(block + 2, 2, target + m);
        else copy_block(nc, nc, block, nc, target, m);
      }
      for (size_t i = 0; i < m && !shape.fixed.empty(); i++)
        if (fixed[front.unknowns[i]]) {
          for (size_t j = 0; j < m; j++) F[i * m + j] = F[j * m + i] = 0;
          F[i * m + i] = int(i) < front.pivots || index + 1 == shape.fronts.size();
        }
    });
  }

  // Change to a basis in which each primal value is an unknown, and eliminate the others.
  // S is overwritten.
  bool eliminate_dual(double* S, size_t ld) {
    const size_t nc = sizes.nc, n = schur.n;
    auto change_basis_of_rows = [&](double* A, size_t ld) {
      for (auto& reflector : shape.reflectors)
        for (size_t f = 0; f < nc; f++) {
          reflector.apply_to_columns(A + f * ld, nc * ld, n);
          double* row = A + (reflector.pivot * nc + f) * ld;
          for (size_t j = 0; j < n; j++) row[j] *= 1 / reflector.scale;
        }
    };
    auto transpose_with_dual_first = [&](const double* A, size_t ld, double* to, size_t to_ld) {
      transpose_block(n, n, [&](int i) { return A + shape.dual_first[i] * ld; }, to, to_ld);
    };
    double *T = scratch<Factors>(2 * n * (n + 8)), *F = T + n * (n + 8);
    change_basis_of_rows(S, ld);
    transpose_with_dual_first(S, ld, T, n + 8);
    change_basis_of_rows(T, n + 8);
    transpose_with_dual_first(T, n + 8, F, n);
    const bool regular = dual.compute(F, pivoting);
    copy_block(dual.r, dual.r, F + dual.k * n + dual.k, n, coarse, dual.r);
    if (symmetric) mirror(dual.r, coarse, dual.r);
    return regular;
  }

  void describe_interface() {
    const size_t entries = sizes.nc * sizes.nc;
    interface_diagonal.resize(shape.interface() * entries);
    interface_row_sum.resize(shape.interface() * entries);
    magnitudes.resize(3 * entries);
    for (int node = shape.interior, first = 0; node < shape.nodes; node++, first += entries) {
      std::copy_n(matrix.block(shape.diagonal[node]), entries, &interface_diagonal[first]);
      matrix.row_sum(node, &interface_row_sum[first]);
      for (size_t i = 0; i < entries; i++) {
        magnitudes[entries + i] += std::fabs(interface_diagonal[first + i]);
        magnitudes[2 * entries + i] += std::fabs(interface_row_sum[first + i]);
      }
    }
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
  // For each interface node: its diagonal block, and the sum of the blocks in its row.
  std::vector<double> interface_diagonal, interface_row_sum;
  // Three sums of the magnitudes of blocks: of all diagonal ones, and of the two kinds above.
  std::vector<double> magnitudes;
  const std::vector<uint8_t> constant_kernel;
  double* coarse;
  Status status;

  Factors(const Factors&) = delete;
  ~Factors() { arena.give_back(storage, size); }

  Factors(const LocalMatrix& given, Arena& arena)
      : arena(arena),
        shape(*given.shape),
        sizes(given.sizes),
        pivoting{given.symmetric()},
        interior(shape.fronts, pivoting.symmetric),
        dual(0, 0, false),
        matrix(given),
        symmetric(pivoting.symmetric),
        magnitudes(given.diagonal_size()),
        constant_kernel(given.constant_kernel()) {
    pivoting = Pivoting::of(symmetric, sizes.nc, magnitudes.data());
    describe_interface();
    const int n = shape.interface() * sizes.nc, primal = shape.constraints.size() * sizes.nc;
    const auto distinct = matrix.compress();
    schur = {n, symmetric, nullptr};
    dual = {n - primal, primal, symmetric};
    // Room for a few more cell entries than there are gives a shape's factors one size.
    size = schur.size() + dual.size() + size_t(primal) * primal + interior.size() +
           matrix.block_entries() + (distinct.size() + 5) / 6 * 6 * matrix.cell_count();

    schur.data = storage = arena.take(size);
    coarse = dual.place(schur.data + schur.size());
    double* next = interior.place(coarse + size_t(primal) * primal);
    for (const double* values : distinct) {
      std::replace(matrix.cells.begin(), matrix.cells.end(), values,
                   const_cast<const double*>(next));
      next = std::copy_n(values, matrix.cell_count(), next);
    }
    std::copy_n(given.blocks, matrix.block_entries(), next);
    matrix.blocks = next;

    const auto [S, ld, regular] = eliminate_interior();
    schur.store(S, ld);
    const bool dual_regular = eliminate_dual(S, ld);
    status = !regular ? singular_interior : !dual_regular ? singular_dual : ok;
  }

  // Move the right-hand side of the interior to the interface, and that of the cells' unknowns
  // unless `own` is null. `own` lists the first unknown of all cells, then the second, and so on.
  template <class T>
  void condense(T* b, const T* own, bool transpose) const {
    const size_t cells = matrix.cell_count(), nn = sizes.nn, nc = sizes.nc;
    if (own)
      for_couplings(!transpose, [&](int d, const double* values, int a, int f) {
        for (size_t c = 0; c < cells; c++)
          b[shape.cell_nodes[c * nn + a] * nc + f] -= own[d * cells + c] * values[c];
      });
    for (int unknown : shape.fixed) b[unknown] = T{};
    interior.forward(b, transpose);
  }

  // Given what `condense` left in the interior, and the solution on the interface, find the rest.
  template <class T>
  void extend(T* x, const T* own, T* __restrict own_solution, bool transpose) const {
    const size_t cells = matrix.cell_count(), nn = sizes.nn, nc = sizes.nc;
    interior.backward(x, transpose);
    for (int unknown : shape.fixed) x[unknown] = T{};

    std::fill_n(own_solution, cells * sizes.nd, T{});
    for (int d = 0; own && d < sizes.nd; d++)
      for (int e = 0; e < sizes.nd; e++)
        if (const double* values = transpose ? matrix.G(e, d) : matrix.G(d, e))
          for (size_t c = 0; c < cells; c++)
            own_solution[d * cells + c] += own[e * cells + c] * values[c];
    for_couplings(transpose, [&](int d, const double* values, int a, int f) {
      for (size_t c = 0; c < cells; c++)
        own_solution[d * cells + c] -= x[shape.cell_nodes[c * nn + a] * nc + f] * values[c];
    });
  }

  template <class T>
  void apply_schur(const T* x, T* y, bool transpose) const {
    std::fill_n(y, schur.n, T{});
    schur.apply(1, x, y, transpose);
  }

  // Find the coarse residual of the interface residual r, and prepare r for `solve_dual`.
  template <class T>
  void restrict_to_primal(T* r, T* primal, bool transpose) const {
    const int nc = sizes.nc;
    T* v = scratch<Factors, T>(schur.n);
    for (auto& reflector : shape.reflectors)
      for (int f = 0; f < nc; f++) reflector.apply(r + f, nc);
    for (int i = 0; i < schur.n; i++) v[i] = r[shape.dual_first[i]];
    for (int i = 0; i < dual.r; i++)
      v[dual.k + i] = v[dual.k + i] * (1 / shape.reflectors[i / nc].scale);
    dual.forward(v, transpose);
    std::copy_n(v, dual.k, r);
    std::copy_n(v + dual.k, dual.r, primal);
  }

  // Overwrite a prepared residual by the local solution with the given primal values.
  template <class T>
  void solve_dual(T* r, const T* primal, bool transpose) const {
    const int nc = sizes.nc;
    T* x = scratch<Factors, T>(schur.n);
    std::copy_n(primal, dual.r, r + dual.k);
    dual.backward(r, x, transpose);
    for (int i = 0; i < dual.r; i++)
      x[dual.k + i] = primal[i] * (1 / shape.reflectors[i / nc].scale);
    for (int i = 0; i < schur.n; i++) r[shape.dual_first[i]] = x[i];
    for (size_t j = shape.reflectors.size(); j--;)
      for (int f = 0; f < nc; f++) shape.reflectors[j].apply(r + f, nc);
  }
};
