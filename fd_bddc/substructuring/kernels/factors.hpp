// The factorisation of one local matrix.
//
// Unknowns are eliminated in two stages: the interior ones front by front, which leaves the local
// Schur complement, and then the dual ones, which leaves the local coarse matrix. The solves work
// in place on local vectors, with the fields of a node adjacent.
#pragma once
#include "arena.hpp"
#include "local_matrix.hpp"
#include "multifrontal.hpp"

template <class Real>
class Factors {
  const Shape& shape;
  const int fields;
  const std::vector<int> fixed;
  const Tree delayed_tree;  // Empty if the shape's own serves.
  Multifrontal<Real> interior;
  Square<Real> schur;
  Elimination<Real> dual;
  // Without `schur`, its blocks on the classes are kept. Each begins here.
  std::vector<size_t> block_start;
  Arena::Block<Real> storage;
  bool dual_is_sound;

  // A front takes the rows and columns of its pivots, and the root those of the interface too.
  // Dirichlet rows and columns become those of the identity.
  SchurComplement eliminate_interior(const LocalMatrix& matrix, Pivoting pivoting) const {
    const Pattern& pattern = shape.pattern;
    std::vector<bool> is_fixed(fixed.empty() ? 0 : shape.nodes * fields);
    for (int unknown : fixed) is_fixed[unknown] = true;
    static thread_local FrontStack stack;
    return interior.factorise(
        pivoting, stack, [&](size_t index, double* F, size_t m, const int* at) {
          const Front& front = tree().fronts[index];
          const int* nodes = tree().nodes_of(front);
          const int taken = index + 1 == tree().fronts.size() ? front.size : front.pivots;
          with_fields(fields, [&](auto nc) {
            auto put = [&](int slot, size_t row, size_t column) {
              for (int f = 0; f < nc; f++)
                for (int g = 0; g < nc; g++)
                  F[(row + f) * m + column + g] = matrix.blocks[(size_t(slot) * nc + f) * nc + g];
            };
            for (int i = 0; i < taken; i++)
              for (int slot = pattern.row_start[nodes[i]]; slot < pattern.row_start[nodes[i] + 1];
                   slot++)
                if (const int column = at[pattern.columns[slot]]; column >= i * nc) {
                  put(slot, i * nc, column);
                  if (!pivoting.symmetric) put(pattern.mirror[slot], column, i * nc);
                }
          });
          for (size_t i = 0; i < m && !fixed.empty(); i++)
            if (is_fixed[nodes[i / fields] * fields + i % fields]) {
              for (size_t j = 0; j < m; j++) F[i * m + j] = F[j * m + i] = 0;
              F[i * m + i] = int(i) < taken * fields;
            }
        });
  }

  // S is overwritten.
  void eliminate_dual(const SchurComplement& S, Pivoting pivoting) {
    const size_t n = dual.k + dual.r, padded = n + 8;
    double *half_changed = scratch<Factors>(2 * n * padded), *F = half_changed + n * padded;
    shape.basis.change_and_transpose(S.entries, S.ld, half_changed, padded, fields);
    shape.basis.change_and_transpose(half_changed, padded, F, n, fields);
    dual_is_sound = dual.compute(F, pivoting);
    coarse.resize(size_t(dual.r) * dual.r);
    if (dual.r) copy_block(dual.r, dual.r, F + dual.k * n + dual.k, n, coarse.data(), dual.r);
    if (pivoting.symmetric) mirror(dual.r, coarse.data(), dual.r);
  }

  template <class Entry, class To>
  void copy_class_block(int c, Entry entry, To* block) const {
    const int *first = &shape.classes.nodes[shape.classes.start[c]],
              *last = first + shape.classes.size(c);
    with_fields(fields, [&](auto nc) {
      for (const int* a = first; a != last; a++)
        for (int f = 0; f < nc; f++)
          for (const int* b = first; b != last; b++)
            for (int g = 0; g < nc; g++) *block++ = entry(*a * nc + f, *b * nc + g);
    });
  }

 public:
  std::vector<double> coarse;  // the local coarse matrix
  std::vector<bool> poor;      // for each front of the interior, whether its pivots were

  // The Schur complement is stored only if `apply_schur` will be needed.
  Factors(const LocalMatrix& matrix, Pivoting pivoting, bool keep_schur, Arena& arena,
          Tree delayed = {})
      : shape(*matrix.shape),
        fields(matrix.fields),
        fixed(*matrix.fixed),
        delayed_tree(std::move(delayed)),
        interior(tree(), fields, pivoting.symmetric),
        schur{keep_schur ? shape.interface() * fields : 0, pivoting.symmetric, nullptr},
        dual(shape.basis.dual() * fields, shape.basis.primal() * fields, pivoting.symmetric),
        block_start{interior.size() + dual.size() + schur.size()} {
    for (int c = 0; !keep_schur && c < shape.classes.count(); c++) {
      const size_t n = shape.classes.size(c) * fields;
      block_start.push_back(block_start.back() + n * n);
    }
    storage = arena.take<Real>(block_start.back());
    dual.minus_G.data = interior.place(storage.get());
    schur.data = dual.minus_G.data + dual.size();
    const SchurComplement S = eliminate_interior(matrix, pivoting);
    poor = S.poor;
    schur.store(S.entries, S.ld);
    for (size_t c = 0; c + 1 < block_start.size(); c++)
      copy_class_block(
          c, [&](int i, int j) { return S.entries[i * S.ld + j]; }, &storage[block_start[c]]);
    eliminate_dual(S, pivoting);
  }
  Factors(const Factors&) = delete;

  const Tree& tree() const { return delayed_tree.fronts.empty() ? shape.tree : delayed_tree; }
  bool symmetric() const { return schur.symmetric; }
  bool sound() const { return dual_is_sound && std::count(poor.begin(), poor.end(), true) == 0; }

  const Square<Real>& schur_complement() const { return schur; }

  // The block of the Schur complement on one interface class.
  void class_block(int c, double* block) const {
    if (schur.n) copy_class_block(c, schur, block);
    else std::copy(storage.get() + block_start[c], storage.get() + block_start[c + 1], block);
  }

  // Move the right-hand side of the interior to the interface.
  template <class T>
  void condense(T* b, bool transpose) const {
    for (int unknown : fixed) b[unknown] = T{};
    interior.forward(b, transpose);
  }

  // Given what `condense` left in the interior, and the solution on the interface, find the rest.
  template <class T>
  void extend(T* x, bool transpose) const {
    interior.backward(x, transpose);
    for (int unknown : fixed) x[unknown] = T{};
  }

  template <class T>
  void apply_schur(const T* x, T* y, bool transpose) const {
    std::fill_n(y, schur.n, T{});
    schur.apply(1, x, y, transpose);
  }

  // Find the coarse residual of the interface residual r, and prepare r for `solve_dual`.
  template <class T>
  void restrict_to_primal(T* r, T* primal, bool transpose) const {
    T* changed = scratch<Factors, T>(dual.k + dual.r);
    shape.basis.change_residual(r, changed, fields);
    dual.forward(changed, transpose);
    std::copy_n(changed, dual.k, r);
    std::copy_n(changed + dual.k, dual.r, primal);
  }

  // Overwrite a prepared residual by the local solution with the given primal values.
  template <class T>
  void solve_dual(T* r, const T* primal, bool transpose) const {
    T* changed = scratch<Factors, T>(dual.k + dual.r);
    std::copy_n(primal, dual.r, r + dual.k);
    dual.backward(r, changed, transpose);
    std::copy_n(primal, dual.r, changed + dual.k);
    shape.basis.restore_solution(changed, r, fields);
  }

  // The coarse basis, extended into the interior: a row for each unknown, and a column for each
  // primal one. It is valid until the next call.
  const double* coarse_basis(bool transpose) const {
    const size_t columns = dual.r, rows = size_t(shape.nodes) * fields;
    struct Basis;
    double* basis = scratch<Basis>((rows + dual.k + dual.r) * columns);
    double *changed = basis + rows * columns, *identity = changed + dual.k * columns;
    std::fill_n(identity, columns * columns, 0.);
    for (size_t j = 0; j < columns; j++) identity[j * columns + j] = 1;
    dual.extend_columns(changed, columns, transpose);
    shape.basis.restore_columns(changed, basis + shape.interior * fields * columns, fields,
                                columns);
    interior.extend_columns(basis, columns, transpose);
    for (int unknown : fixed) std::fill_n(basis + unknown * columns, columns, 0.);
    return basis;
  }
};
