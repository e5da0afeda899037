// The factorisation of one local matrix.
//
// Unknowns are eliminated in two stages: the interior ones front by front, which leaves the local
// Schur complement, and then the dual ones, which leaves the local coarse matrix. The solves work
// in place on `width` local vectors, laid out as in direct/multifrontal.hpp.
#pragma once
#include "direct/multifrontal.hpp"
#include "primal_basis.hpp"
#include "sparse.hpp"

NOINLINE inline FrontStack& own_front_stack() {
  static thread_local FrontStack stack;
  return stack;
}

// Factorise K's interior into `factors`, in single precision if asked, and return the Schur
// complement on the interface. A front takes the rows and columns of its pivots, and the root those
// of the interface too. Dirichlet rows and columns become those of the identity.
NOINLINE inline SchurComplement eliminate_interior(const Sparse& K, const Tree& tree,
                                                   Pivoting pivoting, bool single,
                                                   Multifrontal& factors) {
  const int fields = K.fields, *mirror = pivoting.symmetric ? nullptr : K.mirror();
  const std::vector<int>& fixed = K.shape.fixed_among(fields);
  Scratch<bool> is_fixed(K.shape.nodes * fields);
  clear<bool>(is_fixed, K.shape.nodes * fields);
  for (int unknown : fixed) is_fixed[unknown] = true;
  auto fill = [&](int index, double* F, size_t m, const int* at) {
    const Front& front = tree.fronts[index];
    const int* nodes = tree.nodes_of(front);
    const int taken = index + 1 == int(tree.fronts.size()) ? front.size : front.pivots;
    with_size(fields, [=, start = K.row_start, columns = K.columns, values = K.values](auto nc) {
      auto put = [&](size_t slot, size_t row, size_t column) {
        for (int f = 0; f < nc; f++)
          copy_entries(nc, values + (slot * nc + f) * nc, F + (row + f) * m + column);
      };
      for (int i = 0; i < taken; i++)
        for (int slot = start[nodes[i]], end = start[nodes[i] + 1]; slot < end; slot++)
          if (const int column = at[columns[slot]]; column >= i * nc) {
            put(slot, i * nc, column);
            if (mirror) put(mirror[slot], column, i * nc);
          }
    });
    for (size_t i = 0; i < m && !fixed.empty(); i++)
      if (is_fixed[nodes[i / fields] * fields + i % fields]) {
        for (size_t j = 0; j < m; j++) F[i * m + j] = F[j * m + i] = 0;
        F[i * m + i] = int(i) < taken * fields;
      }
  };
  return factors.factorise(tree, pivoting, single, own_front_stack(), fill);
}

// What the solves of some factors are for.
enum Purpose {
  exact_solves,     // They apply the Schur complement too.
  preconditioning,  // Of the Schur complement, only the blocks on the classes are kept.
  rough_preconditioning,  // The same in single precision.
};

class Factors {
  const Tree delayed_tree;  // The tree after pivots were delayed. Empty if none were.
  Multifrontal interior, dual;
  Storage storage;  // of `schur`, or else of its blocks on the classes in turn
  Square schur;

  void keep_schur(const SchurComplement& S, bool single) {
    const Lists& classes = basis.classes;
    size_t entries = schur.size();
    for (int c = 0; !schur.n && c < classes.count(); c++)
      entries += size_t(classes.size(c)) * classes.size(c) * fields * fields;
    storage = Storage(entries, schur.n, single);
    Stored next = schur.data = storage.first;
    schur.store(S.entries, S.ld);
    for (int c = 0; !schur.n && c < classes.count(); c++) {
      const int n = classes.size(c) * fields;
      Scratch<int> rows(n);
      Scratch<double> block(size_t(n) * n);
      class_rows(c, rows);
      for (int i = 0; i < n; i++)
        gather_rows(rows, n, 1, S.entries + rows[i] * S.ld, block + i * n);
      next.set(n, n, block, n);
      next = next + size_t(n) * n;
    }
  }

  void class_rows(int c, int* rows) const {
    for (const int* node = basis.classes.begin(c); node != basis.classes.end(c); node++)
      for (int f = 0; f < fields; f++) *rows++ = *node * fields + f;
  }

  void clear_fixed(double* x, int width) const {
    for (int unknown : shape.fixed_among(fields)) clear(x + size_t(unknown) * width, width);
  }

 public:
  const Shape& shape;
  const PrimalBasis& basis;
  const int fields;
  std::vector<double> coarse;  // the local coarse matrix

  NOINLINE Factors(const Sparse& K, const PrimalBasis& basis, Pivoting pivoting, Purpose purpose,
                   Tree delayed = {})
      : delayed_tree(std::move(delayed)),
        schur{purpose == exact_solves ? basis.size() * K.fields : 0, pivoting.symmetric, {}},
        shape(K.shape),
        basis(basis),
        fields(K.fields) {
    const bool single = purpose == rough_preconditioning;
    const SchurComplement S = eliminate_interior(K, tree(), pivoting, single, interior);
    keep_schur(S, single);
    const size_t n = basis.size() * fields, ld = n + 8, primal = basis.primal() * fields;
    Scratch<double> half_changed(n * ld);
    basis.change_and_transpose(S.entries, S.ld, half_changed, ld, fields);
    const SchurComplement left = dual.factorise(
        basis.tree, pivoting, single, own_front_stack(), [&](int, double* F, size_t, const int*) {
          basis.change_and_transpose(half_changed, ld, F, n, fields);
        });
    coarse.resize(primal * primal);
    copy_block(primal, primal, left.entries, left.ld, coarse.data(), primal);
  }
  Factors(const Factors&) = delete;

  const Tree& tree() const { return delayed_tree.fronts.empty() ? shape.tree : delayed_tree; }
  bool symmetric() const { return schur.symmetric; }
  bool sound() const { return dual.poor.empty() && interior.poor.empty(); }
  const std::vector<int>& poor_fronts() const { return interior.poor; }

  // The block of the Schur complement on one interface class.
  NOINLINE void class_block(int c, double* block) const {
    const size_t n = basis.classes.size(c) * fields;
    Scratch<int> rows(n);
    class_rows(c, rows);
    Stored stored = storage.first;
    for (int before = 0; before < c && !schur.n; before++)
      stored = stored +
               size_t(basis.classes.size(before)) * basis.classes.size(before) * fields * fields;
    for (size_t i = 0; i < n; i++)
      for (size_t j = 0; j < n; j++)
        block[i * n + j] = schur.n ? schur(rows[i], rows[j]) : stored[i * n + j];
  }

  // Move the right-hand side of the interior to the interface.
  void condense(double* b, int width, bool transpose) const {
    clear_fixed(b, width);
    interior.forward(b, width, transpose);
  }

  // Solve for the interior, given what `condense` left there and the solution on the interface.
  // Unless it is `loaded`, the right-hand side is zero.
  void extend(double* x, int width, bool transpose, bool loaded = true) const {
    interior.backward(x, width, transpose, loaded);
    clear_fixed(x, width);
  }

  // Replace x by -S x.
  void apply_minus_schur(double* x, int width, bool transpose) const {
    const size_t room = Piece::room(schur.n, width);
    Scratch<double> space(2 * room);
    Scratch<int> rows(schur.n);
    for (int i = 0; i < schur.n; i++) rows[i] = i;
    const Piece from{space, schur.n, width}, to{space + room, schur.n, width};
    from.gather(rows, 1, x);
    to.clear();
    schur.subtract(from, to, transpose);
    to.scatter(rows, 1, x);
  }

  // Find the coarse residual of the interface residual r, and prepare r for `solve_dual`.
  NOINLINE void restrict_to_primal(double* r, double* primal, int width, bool transpose) const {
    basis.change_residual(r, fields * width, fields * width);
    dual.forward(r, width, transpose);
    gather_rows(basis.primal_nodes(), basis.primal(), fields * width, r, primal);
  }

  // Overwrite a prepared residual by the local solution with the given primal values.
  NOINLINE void solve_dual(double* r, const double* primal, int width, bool transpose,
                           bool loaded = true) const {
    scatter_rows(basis.primal_nodes(), basis.primal(), fields * width, primal, r);
    dual.backward(r, width, transpose, loaded);
    basis.restore_solution(r, fields * width);
  }

  // The coarse basis, extended into the interior, in single precision. It has a row for each
  // unknown, and a column for each primal one.
  NOINLINE Storage coarse_basis(bool transpose) const {
    const size_t columns = basis.primal() * fields, rows = size_t(shape.nodes) * fields;
    const size_t width = padded(columns);
    Storage kept(rows * columns, 0, true);
    if (!columns) return kept;
    Scratch<double> x(rows * width), identity(columns * width);
    clear<double>(identity, columns * width);
    for (size_t j = 0; j < columns; j++) identity[j * width + j] = 1;
    solve_dual(x + shape.interior * fields * width, identity, width, transpose, false);
    extend(x, width, transpose, false);
    kept.first.set(rows, columns, x, width);
    return kept;
  }
};
