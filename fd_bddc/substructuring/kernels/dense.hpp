// Block elimination on small, dense, row-major matrices.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

using Dgemm = void (*)(const char*, const char*, const int*, const int*, const int*,
                       const double*, const double*, const int*, const double*, const int*,
                       const double*, double*, const int*);
inline Dgemm dgemm;  // Set when the library is loaded.

// C = alpha op(A) op(B) + beta C, where C is m x n and `op` ("N" or "T") applies to both.
inline void gemm(const char* op, int m, int n, int k, double alpha, const double* A, int lda,
                 const double* B, int ldb, double beta, double* C, int ldc) {
  if (m && n && k) dgemm(op, op, &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
}

// y += alpha A x for an m x n matrix.
inline void multiply(int m, int n, double alpha, const double* A, int ld, const double* x,
                     double* __restrict y) {
  int i = 0;
  for (; i + 4 <= m; i += 4) {
    const double* a = A + size_t(i) * ld;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
    for (int j = 0; j < n; j++) {
      s0 += a[j] * x[j];
      s1 += a[ld + j] * x[j];
      s2 += a[2 * ld + j] * x[j];
      s3 += a[3 * ld + j] * x[j];
    }
    y[i] += alpha * s0, y[i + 1] += alpha * s1, y[i + 2] += alpha * s2, y[i + 3] += alpha * s3;
  }
  for (; i < m; i++) {
    double s = 0;
#pragma omp simd reduction(+ : s)
    for (int j = 0; j < n; j++) s += A[size_t(i) * ld + j] * x[j];
    y[i] += alpha * s;
  }
}

// y += alpha A^T x for an m x n matrix.
inline void multiply_transposed(int m, int n, double alpha, const double* A, int ld,
                                const double* x, double* __restrict y) {
  int i = 0;
  for (; i + 4 <= m; i += 4) {
    const double* a = A + size_t(i) * ld;
    const double x0 = alpha * x[i], x1 = alpha * x[i + 1], x2 = alpha * x[i + 2],
                 x3 = alpha * x[i + 3];
    for (int j = 0; j < n; j++)
      y[j] += x0 * a[j] + x1 * a[ld + j] + x2 * a[2 * ld + j] + x3 * a[3 * ld + j];
  }
  for (; i < m; i++)
    for (int j = 0; j < n; j++) y[j] += alpha * x[i] * A[size_t(i) * ld + j];
}

// Blocked Gauss-Jordan elimination: the k x m matrix [A B] becomes [inv(A), inv(A) B].
//
// Pivots are chosen and judged as if rows and columns were equilibrated, so that the units of
// the fields do not matter. A pivot at round-off level is given the inverse zero, which
// yields a generalised inverse, and makes the result false.
inline bool gauss_jordan(int k, int m, double* R) {
  constexpr int width = 16;
  constexpr double tiny = 1e-14;
  static thread_local std::vector<double> work;
  static thread_local std::vector<int> swaps;
  work.resize(std::max(work.size(), size_t(k) * (width + 2) + size_t(width) * m));
  swaps.resize(k);
  double* panel = work.data();
  double* row_scale = panel + k * width;
  double* column_size = row_scale + k;
  double* rows = column_size + k;

  std::fill_n(column_size, k, 0.);
  for (int i = 0; i < k; i++) {
    const double* r = R + size_t(i) * m;
    double size = 0;
#pragma omp simd reduction(max : size)
    for (int j = 0; j < k; j++) size = std::max(size, std::fabs(r[j]));
    const double scale = row_scale[i] = size > 0 ? 1 / size : 0;
    for (int j = 0; j < k; j++) column_size[j] = std::max(column_size[j], std::fabs(r[j]) * scale);
  }

  bool regular = true;
  for (int first = 0; first < k; first += width) {
    const int b = std::min(width, k - first);
    for (int i = 0; i < k; i++)
      for (int j = 0; j < width; j++) panel[i * width + j] = j < b ? R[size_t(i) * m + first + j] : 0;

    for (int j = 0; j < b; j++) {
      const int c = first + j;
      int best = c;
      double size = 0;
      for (int i = c; i < k; i++) {
        const double candidate = std::fabs(panel[i * width + j]) * row_scale[i];
        if (candidate > size) size = candidate, best = i;
      }
      swaps[c] = best;
      if (best != c) {
        std::swap_ranges(panel + c * width, panel + (c + 1) * width, panel + best * width);
        std::swap_ranges(R + size_t(c) * m, R + size_t(c + 1) * m, R + size_t(best) * m);
        std::swap(row_scale[c], row_scale[best]);
      }
      const bool usable = size > tiny * column_size[c];
      regular &= usable;
      const double inverse = usable ? 1 / panel[c * width + j] : 0;
      // Column j is replaced, not updated: `keep` clears it within the same vector operation.
      double pivot_row[width], keep[width];
      for (int l = 0; l < width; l++) {
        pivot_row[l] = (l == j ? 1 : panel[c * width + l]) * inverse;
        keep[l] = l != j;
      }
      for (int i = 0; i < k; i++) {
        double* p = panel + i * width;
        const double factor = p[j];
#pragma omp simd
        for (int l = 0; l < width; l++) p[l] = p[l] * keep[l] - factor * pivot_row[l];
      }
      std::copy_n(pivot_row, width, panel + c * width);
    }

    double* pivot_rows = R + size_t(first) * m;
    std::copy_n(pivot_rows, size_t(b) * m, rows);
    std::fill_n(pivot_rows, size_t(b) * m, 0.);
    gemm("N", k, first, b, 1, panel, width, rows, m, 1, R, m);
    gemm("N", k, m - first - b, b, 1, panel, width, rows + first + b, m, 1, R + first + b, m);
    for (int i = 0; i < k; i++) std::copy_n(panel + i * width, b, R + size_t(i) * m + first);
  }

  for (int c = k - 1; c >= 0; c--)
    if (swaps[c] != c)
      for (int i = 0; i < k; i++) std::swap(R[size_t(i) * m + c], R[size_t(i) * m + swaps[c]]);
  return regular;
}

// What eliminating the first k of m unknowns from [[A, B], [C, D]] leaves for the solves:
// the rows [G X] = [inv(A), inv(A) B], then Y = (C inv(A))^T unless symmetry makes it X.
struct Elimination {
  int k, m;
  bool symmetric;
  double* data;

  size_t size() const { return size_t(k) * (symmetric ? m : 2 * m - k); }
  double* X() const { return data + k; }
  double* Y() const { return symmetric ? X() : data + size_t(k) * m; }
  int ldy() const { return symmetric ? m : m - k; }

  // Overwrite D, in the m x m matrix F, by the Schur complement. False if A is singular.
  bool compute(double* F) const {
    const int r = m - k;
    double* C = F + size_t(k) * m;
    std::copy_n(F, size_t(k) * m, data);
    const bool regular = gauss_jordan(k, m, data);
    gemm("N", r, r, k, -1, C, m, X(), m, 1, C + k, m);
    if (!symmetric) gemm("T", k, r, k, 1, data, m, C, m, 0, Y(), r);
    return regular;
  }

  // Turn the last m - k entries of b into the Schur complement's right-hand side.
  void forward(double* b, bool transpose) const {
    multiply_transposed(k, m - k, -1, transpose ? X() : Y(), transpose ? m : ldy(), b, b + k);
  }

  // Given the first k entries of the right-hand side and the last m - k of the solution, both
  // in b, find the first k of the solution. Spoils b.
  void backward(double* b, double* x, bool transpose) const {
    std::fill_n(x, k, 0.);
    if (transpose && !symmetric) {
      multiply_transposed(k, k, 1, data, m, b, x);
      multiply(k, m - k, -1, Y(), ldy(), b + k, x);
    } else {
      for (int j = k; j < m; j++) b[j] = -b[j];
      multiply(k, m, 1, data, m, b, x);
    }
  }
};
