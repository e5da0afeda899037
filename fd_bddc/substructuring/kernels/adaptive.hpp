// The eigenproblems that find adaptive constraints. adaptive.py says what E and Q are.
#pragma once
#include "class_blocks.hpp"

// Replace a symmetric matrix by its Cholesky factor. False unless it is positive definite.
NOINLINE inline bool factorise_definite(int n, double* A) {
  int failed = 0;
  lapack::dpotrf("L", &n, A, &n, &failed);
  return !failed;
}

// Replace a symmetric matrix by its inverse, or by NaNs unless it is positive definite.
NOINLINE inline void invert_definite(int n, double* A) {
  int failed = !factorise_definite(n, A);
  if (!failed) lapack::dpotri("L", &n, A, &n, &failed);
  if (failed) std::fill_n(A, size_t(n) * n, NAN);
  else mirror(n, A, n);
}

// For each subdomain i and each of its classes F, fill two layers of `blocks`: inv(S_i,FF), its
// term of inv(E), and inv(S_i)_FF, its term of inv(Q). S_i is the Schur complement of the state
// operator, made symmetric and positive.
inline void find_inverse_blocks(const Solvers& solvers, ClassBlocks& blocks) {
  const int width = blocks.width;
  in_parallel(solvers.count(), [&](int i) {
    if (blocks.first_block[i] == blocks.first_block[i + 1]) return;
    const LocalMatrix& K = solvers.matrices.all[i];
    const Shape& shape = K.shape();
    const size_t n = size_t(shape.interface()) * width;
    Scratch<double> values(shape.slots() * width * width), S(n * n), inverse(n * n);
    Scratch<int> rows(n);
    const int row = width < blocks.fields ? solvers.matrices.split.state_row : 0;
    const Sparse A(shape, width, K.expand(row, 0, width, values));
    Multifrontal factors;
    const SchurComplement found = eliminate_interior(
        A, shape.tree, Pivoting::of(A.symmetric(), width, A.diagonal_size().data()), true, factors);
    double trace = 0;
    for (size_t k = 0; k < n; k++) trace += found.entries[k * (found.ld + 1)], rows[k] = k;
    take_symmetric_part(found.entries, found.ld, 0, rows, n, S);
    for (size_t k = 0; trace < 0 && k < n * n; k++) S[k] = -S[k];
    for (size_t k = 0; k < n; k++) S[k * (n + 1)] *= 1 + tolerance::floating_shift;
    copy_block(n, n, S, n, inverse, n);
    invert_definite(n, inverse);

    const int first = solvers.subdomains.all[i].first_interface;
    for (int b = blocks.first_block[i]; b < blocks.first_block[i + 1]; b++) {
      const size_t m = blocks.size(b);
      for (size_t k = 0; k < m; k++)
        rows[k] = (blocks.nodes.begin(b)[k / width] - first) * width + k % width;
      take_symmetric_part(S, n, 0, rows, m, blocks.block(b));
      invert_definite(m, blocks.block(b));
      take_symmetric_part(inverse, n, 0, rows, m, blocks.block(b) + m * m);
    }
  });
}

// Solves the eigenproblem of one class, and turns its large eigenvectors into constraints.
class NewConstraints {
  const int nodes, width, n;
  double *const inverse_E, *const inverse_Q;

  // M is the inverse of an energy. Restrict that energy to the jumps z with c . z = 0, which a
  // present constraint allows: M becomes M - M c c^T M / (c^T M c).
  NOINLINE void restrict(double* M, const double* c) const {
    Scratch<double> image(n), scaled(n);
    gemm('N', 1, n, n, c, n, M, n, assign, image, n);
    const double factor = 1 / dot(n, c, image);
    scale_columns(n, 1, &factor, image, scaled);
    gemm('N', n, n, 1, scaled, 1, image, n, subtract, M, n);
  }

  // Restrict both matrices by the `count` present constraints. That makes inv(E) singular along
  // their weights, so a term is added there. Since inv(Q) vanishes there, its eigenvalues are zero.
  void restrict_both(const double* present, int count) {
    Scratch<double> weights(size_t(count) * width * n);
    clear<double>(weights, size_t(count) * width * n);
    for (int k = 0; k < count * width; k++) {
      double* c = weights + k * n;
      for (int a = 0; a < nodes; a++) c[a * width + k % width] = present[k / width * nodes + a];
      restrict(inverse_E, c);
      restrict(inverse_Q, c);
    }
    double size = 0;
    for (int a = 0; a < n; a++) size += inverse_E[a * (n + 1)] / n;
    for (int k = 0; k < count * width; k++) {
      const double *c = weights + k * n, factor = size / dot(n, c, c);
      for (int a = 0; a < n; a++) add_multiple(n, factor * c[a], c, inverse_E + a * n);
    }
  }

  // Append an eigenvector to the constraints `found`, orthonormal to those before. One set of
  // weights serves all fields, so each field of the eigenvector may give a constraint of its own.
  void add(const double* eigenvector, double* found) {
    const double negligible = tolerance::new_weight * std::sqrt(dot(n, eigenvector, eigenvector));
    for (int f = 0; f < width && count < most; f++) {
      double* w = found + count * nodes;
      for (int a = 0; a < nodes; a++) w[a] = eigenvector[a * width + f];
      for (int k = 0; k < 2 * count; k++)  // Twice, since little may be left.
        add_multiple(nodes, -dot(nodes, found + k % count * nodes, w), found + k % count * nodes,
                     w);
      const double norm = std::sqrt(dot(nodes, w, w)), factor = 1 / norm;
      if (!(norm > negligible)) continue;
      scale_columns(nodes, 1, &factor, w, w);
      count++;
    }
  }

 public:
  const int most;
  int count = 0;

  // `sums` holds inv(E) and then inv(Q), and `present` the weights of each present constraint in
  // turn. The weights of the `count` new constraints, which are orthonormal, overwrite `sums`.
  NewConstraints(int nodes, int width, double* sums, const double* present, int present_count,
                 double threshold)
      : nodes(nodes),
        width(width),
        n(nodes * width),
        inverse_E(sums),
        inverse_Q(sums + size_t(n) * n),
        most(nodes - present_count) {
    restrict_both(present, present_count);
    const size_t entries = size_t(n) * n;
    const int kind = 1, room = 64 * n;
    Scratch<double> margin(entries), values(n), work(room);
    for (size_t k = 0; k < entries; k++)
      if (!std::isfinite(margin[k] = threshold * inverse_E[k] - inverse_Q[k])) return;
    if (factorise_definite(n, margin)) return;  // No eigenvalue is above the threshold.
    int failed = 0;
    lapack::dsygv(&kind, "V", "L", &n, inverse_Q, &n, inverse_E, &n, values, work, &room, &failed);
    for (int k = n; !failed && k-- && values[k] > threshold;) add(inverse_Q + k * n, sums);
  }
};
