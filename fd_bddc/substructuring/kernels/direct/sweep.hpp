// The sweep operator, which turns [[A, B], [C, D]] into [[-G, G B], [C G, D - C G B]], G = inv(A).
// Sweeping the unknowns of A in several panels gives the same, and spends its time in `gemm`.
//
// Pivots are sought within a panel only. That is quick, but can fail: see careful_sweep.hpp.
#pragma once
#include <cmath>

#include "../tolerances.hpp"
#include "gemm.hpp"

// What pivoting must know of a matrix.
struct Pivoting {
  bool symmetric = false;  // Then only the upper triangle is read, and only that is valid after.
  int fields = 1;          // Adjacent unknowns of one node. They stay in one panel.
  double odd_scale = 1;    // The size of the second of two coupled fields, over the first's.
  bool careful = false;    // Whether pivots are sought in a whole front. Not with `symmetric`.

  // `size` holds the magnitudes of the diagonal blocks.
  static Pivoting of(bool symmetric, int fields, const double* size) {
    const bool coupled = fields == 2 && size[0] && size[1] && size[2] && size[3];
    return {symmetric, fields, coupled ? std::sqrt(size[0] / size[1] * (size[2] / size[3])) : 1};
  }
};

INLINE double larger(double a, double b) { return a < b ? b : a; }

// Invert a k x k matrix in place. If `Width` is given, its rows are padded to it with zeros.
//
// Pivots are chosen and judged as if odd columns were multiplied by `odd_scale`, and rows and
// columns then equilibrated, so that the units of the fields do not matter.
// A pivot at round-off level is given the inverse zero, which yields a generalised inverse,
// and makes the result false.
template <int Width = 0>
NOINLINE bool gauss_jordan(int k, double* A, double odd_scale = 1) {
  const int n = Width ? Width : k;
  double row_scale[n], column_size[n], column_scale[n], pivot_row[n], keep[n];
  int swaps[n];
  for (int j = 0; j < n; j++) {
    column_size[j] = 0;
    column_scale[j] = j % 2 ? odd_scale : 1;
  }
  for (int i = 0; i < k; i++) {
    const double* r = A + i * n;
    double size = 0;
#pragma omp simd reduction(max : size)
    for (int j = 0; j < n; j++) size = larger(size, std::fabs(r[j]) * column_scale[j]);
    const double scale = row_scale[i] = size > 0 ? 1 / size : 0;
#pragma omp simd
    for (int j = 0; j < n; j++) column_size[j] = larger(column_size[j], std::fabs(r[j]) * scale);
  }

  bool regular = true;
  for (int c = 0; c < k; c++) {
    int best = c;
    double size = 0;
    for (int i = c; i < k; i++) {
      const double candidate = std::fabs(A[i * n + c]) * row_scale[i];
      best = candidate > size ? i : best;
      size = larger(size, candidate);
    }
    swaps[c] = best;
    const bool usable = size > tolerance::zero_pivot * column_size[c];
    regular &= usable;
    const double inverse = usable ? 1 / A[best * n + c] : 0;
    // Column c is replaced, not updated: `keep` clears it within the same vector operation.
#pragma omp simd
    for (int j = 0; j < n; j++) {
      keep[j] = j != c;
      pivot_row[j] = (A[best * n + j] * keep[j] + (1 - keep[j])) * inverse;
      A[best * n + j] = A[c * n + j];
    }
    row_scale[best] = row_scale[c];
    for (int i = 0; i < k; i++) {
      double* r = A + i * n;
      const double factor = r[c];
      int j = 0;
#pragma GCC unroll 4
      for (; j + 4 <= n; j += 4)
        four_at(r + j) = load_four(r + j) * load_four(keep + j) - factor * load_four(pivot_row + j);
      for (; j < n; j++) r[j] = r[j] * keep[j] - factor * pivot_row[j];
    }
    std::copy_n(pivot_row, n, A + c * n);
  }
  for (int c = k - 1; c >= 0; c--)
    if (swaps[c] != c)
      for (int i = 0; i < k; i++) std::swap(A[i * n + c], A[i * n + swaps[c]]);
  return regular;
}

class Sweep {
  static constexpr int narrow = 16;
  const int m;
  double* const F;
  const Pivoting pivoting;

  double* at(size_t row, size_t column) const { return F + row * m + column; }

  // Subtract A^T B from the upper triangle of the n x n block at `target`. A and B have w rows.
  void update_triangle(int n, int w, const double* A, int lda, const double* B, int ldb,
                       double* target) const {
    const int rows = band(m);
    in_parallel(n, m <= 256 ? m : 96, [&](size_t first, size_t last) {
      for (int i = first; i < int(last); i += rows)
        gemm('T', std::min(rows, n - i), n - i, w, A + i, lda, B + i, ldb, subtract,
             target + size_t(i) * m + i, m);
    });
  }

  // Sweep the w unknowns from p on, whose diagonal block has the inverse G. Only the upper triangle
  // is stored: it holds their rows to the right of that block, and their columns above it.
  void symmetric_panel(int p, int w, const double* G, int ld) const {
    const int q = p + w, r = m - q;
    Scratch<double> right(size_t(w) * (r + 2 * p));
    double *above = right + w * r, *left = above + w * p;
    gemm('N', w, r, w, G, ld, at(p, q), m, assign, right, r);
    update_triangle(r, w, at(p, q), m, right, r, at(q, q));
    transpose_block(p, w, at(0, p), m, above, p);
    gemm('N', w, p, w, G, ld, above, p, assign, left, p);
    update_triangle(p, w, above, p, left, p, at(0, 0));
    gemm('N', p, r, w, at(0, p), m, right, r, subtract, at(0, q), m);
    copy_block(w, r, right, r, at(p, q), m);
    transpose_block(w, p, left, p, at(0, p), m);
  }

  void general_panel(int p, int w, const double* G, int ld) const {
    Scratch<double> rows(size_t(3) * w * m);
    double *columns = rows + w * m, *swept = columns + w * m;
    gemm('N', w, m, w, G, ld, at(p, 0), m, assign, rows, m);
    copy_block(m, w, at(0, p), m, columns, w);
    gemm('N', m, w, w, columns, w, G, ld, assign, swept, w);
    gemm('N', m, m, w, columns, w, rows, m, subtract, F, m);
    copy_block(w, m, rows, m, at(p, 0), m);
    copy_block(m, w, swept, w, at(0, p), m);
  }

  bool invert(int w, double* G, int ld) const {
    if (pivoting.symmetric) mirror(w, G, ld);
    if (w <= narrow) return gauss_jordan<narrow>(w, G, pivoting.odd_scale);
    if (w == pivoting.fields) return gauss_jordan(w, G, pivoting.odd_scale);
    const bool regular = Sweep(w, G, pivoting).run(w);
    if (pivoting.symmetric) mirror(w, G, ld);
    for (int i = 0; i < w * w; i++) G[i] = -G[i];
    return regular;
  }

 public:
  // Of a symmetric m x m matrix, this many diagonals under the triangle are used as scratch.
  static int band(int m) { return m <= 640 ? 4 : 96; }

  Sweep(int m, double* F, Pivoting pivoting) : m(m), F(F), pivoting(pivoting) {}

  // Sweep the first k unknowns. False if their block is singular.
  NOINLINE bool run(int k) const {
    const int nodes = k / pivoting.fields, widest = m <= 256 ? narrow : m <= 640 ? 32 : 96;
    const int most = std::max(widest / pivoting.fields, 1), panels = (nodes + most - 1) / most;
    const size_t most_rows = std::max(most * pivoting.fields, narrow);
    Scratch<double> G(most_rows * most_rows);
    bool regular = true;
    for (int panel = 1, p = 0; panel <= panels; panel++) {
      const int w = size_t(nodes) * panel / panels * pivoting.fields - p, ld = std::max(w, narrow);
      clear<double>(G, w * ld);
      copy_block(w, w, at(p, p), m, G, ld);
      regular &= invert(w, G, ld);
      pivoting.symmetric ? symmetric_panel(p, w, G, ld) : general_panel(p, w, G, ld);
      for (int i = 0; i < w; i++)
        for (int j = 0; j < w; j++) *at(p + i, p + j) = -G[i * ld + j];
      p += w;
    }
    return regular;
  }
};
