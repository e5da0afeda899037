// Block elimination on small, dense, row-major matrices.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

using Dgemm = void (*)(const char*, const char*, const int*, const int*, const int*, const double*,
                       const double*, const int*, const double*, const int*, const double*, double*,
                       const int*);
inline Dgemm dgemm;  // Set when the library is loaded.

// C = alpha op(A) op(B) + beta C, where C is m x n and `op` ("N" or "T") applies to both.
inline void gemm(const char* op, int m, int n, int k, double alpha, const double* A, int lda,
                 const double* B, int ldb, double beta, double* C, int ldc) {
  if (m && n && k) dgemm(op, op, &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
}

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

// `Rows` rows of `products`. Matrices stream from memory, so it asks for what lies 3 KB ahead.
template <int Rows, bool Plain, bool Transposed>
__attribute__((always_inline)) inline void product_rows(int n, const double* A, int ld,
                                                        double alpha, const double* x, double* y,
                                                        const double* u, double* v) {
  Four sums[Rows] = {};
  double rest[Rows] = {}, scaled[Rows];
  for (int j = 0; j < Rows * ld; j += 8) __builtin_prefetch(A + 384 + j);
  for (int i = 0; Transposed && i < Rows; i++) scaled[i] = alpha * u[i];
  int j = 0;
  for (; j + 4 <= n; j += 4) {
    Four column = {};
    for (int i = 0; i < Rows; i++) {
      const Four a = *(const Four*)(A + i * ld + j);
      if (Plain) sums[i] += a * *(const Four*)(x + j);
      if (Transposed) column += a * scaled[i];
    }
    if (Transposed) *(Four*)(v + j) += column;
  }
  for (int left = n - j; left > 0 && left < 4; left--, j++) {
    double column = 0;
    for (int i = 0; i < Rows; i++) {
      if (Plain) rest[i] += A[i * ld + j] * x[j];
      if (Transposed) column += A[i * ld + j] * scaled[i];
    }
    if (Transposed) v[j] += column;
  }
  for (int i = 0; Plain && i < Rows; i++)
    y[i] += alpha * ((sums[i][0] + sums[i][2]) + (sums[i][1] + sums[i][3]) + rest[i]);
}

// y += alpha A x, or v += alpha A^T u, or both, in one pass over an m x n matrix.
template <bool Plain, bool Transposed>
inline void products(int m, int n, const double* A, int ld, double alpha, const double* x,
                     double* y, const double* u, double* v) {
  size_t i = 0;
  for (; int(i) + 4 <= m; i += 4)
    product_rows<4, Plain, Transposed>(n, A + i * ld, ld, alpha, x, y + i, u + i, v);
  for (; int(i) + 2 <= m; i += 2)
    product_rows<2, Plain, Transposed>(n, A + i * ld, ld, alpha, x, y + i, u + i, v);
  if (int(i) < m) product_rows<1, Plain, Transposed>(n, A + i * ld, ld, alpha, x, y + i, u + i, v);
}

// y += alpha A x, or alpha A^T x, for a contiguous m x n matrix.
inline void multiply(int m, int n, double alpha, const double* A, const double* x, double* y,
                     bool transpose) {
  (transpose ? products<false, true> : products<true, false>)(m, n, A, n, alpha, x, y, x, y);
}

// Blocked Gauss-Jordan elimination: the k x m matrix [A B] becomes [inv(A), inv(A) B].
//
// Pivots are chosen and judged as if odd columns were multiplied by `odd_scale`, and rows and
// columns then equilibrated, so that the units of the fields do not matter.
// A pivot at round-off level is given the inverse zero, which yields a generalised inverse,
// and makes the result false.
inline bool gauss_jordan(int k, int m, double* R, double odd_scale = 1) {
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

  double* column_scale = rows;  // Until the first panel needs the space.
  for (int j = 0; j < k; j++) column_size[j] = 0, column_scale[j] = j % 2 ? odd_scale : 1;
  for (int i = 0; i < k; i++) {
    const double* r = R + size_t(i) * m;
    double size = 0;
#pragma omp simd reduction(max : size)
    for (int j = 0; j < k; j++) size = std::max(size, std::fabs(r[j]) * column_scale[j]);
    const double scale = row_scale[i] = size > 0 ? 1 / size : 0;
    for (int j = 0; j < k; j++) column_size[j] = std::max(column_size[j], std::fabs(r[j]) * scale);
  }

  bool regular = true;
  for (int first = 0; first < k; first += width) {
    const int b = std::min(width, k - first);
    for (int i = 0; i < k; i++)
      for (int j = 0; j < width; j++)
        panel[i * width + j] = j < b ? R[size_t(i) * m + first + j] : 0;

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

// A stored n x n matrix. Of a symmetric one, each band of rows ends with its diagonal block.
struct Square {
  static constexpr int band = 4;
  int n;
  bool symmetric;
  double* data;

  int width(int row) const { return symmetric ? std::min(row / band * band + band, n) : n; }

  size_t size() const {
    size_t total = 0;
    for (int i = 0; i < n; i++) total += width(i);
    return total;
  }

  // Diagonal blocks are halved, as `apply` takes each band once as it is and once transposed.
  void store(const double* A, int ld) const {
    double* row = data;
    for (int i = 0; i < n; row += width(i++)) {
      std::copy_n(A + size_t(i) * ld, width(i), row);
      for (int j = i / band * band; symmetric && j < width(i); j++) row[j] /= 2;
    }
  }

  // y += A x, or A^T x.
  void apply(const double* x, double* y, bool transpose) const {
    if (!symmetric) return multiply(n, n, 1, data, x, y, transpose);
    const double* A = data;
    for (int i = 0; i < n; A += band * width(i), i += band)
      products<true, true>(std::min(band, n - i), width(i), A, width(i), 1, x, y + i, x + i, y);
  }
};

// What eliminating the first k of k + r unknowns from [[A, B], [C, D]] leaves for the solves:
// G = inv(A), X = G B, and Y = (C G)^T, which symmetry makes X.
struct Elimination {
  int k, r;
  Square G;
  double *X = nullptr, *Y = nullptr;

  Elimination(int k, int r, bool symmetric) : k(k), r(r), G{k, symmetric, nullptr} {}

  size_t size() const { return G.size() + size_t(k) * r * (G.symmetric ? 1 : 2); }

  // Lay the three out from here on. Returns where they end.
  double* place(double* data) {
    G.data = data;
    X = data + G.size();
    Y = G.symmetric ? X : X + size_t(k) * r;
    return data + size();
  }

  // Overwrite D, in the whole matrix F, by the Schur complement. False if A is singular.
  bool compute(double* F, double odd_scale) const {
    const int m = k + r;
    double* C = F + size_t(k) * m;
    const bool regular = gauss_jordan(k, m, F, odd_scale);
    gemm("N", r, r, k, -1, C, m, F + k, m, 1, C + k, m);
    if (!G.symmetric) gemm("T", k, r, k, 1, F, m, C, m, 0, Y, r);
    G.store(F, m);
    for (int i = 0; i < k; i++) std::copy_n(F + size_t(i) * m + k, r, X + size_t(i) * r);
    return regular;
  }

  // Turn the last r entries of b into the Schur complement's right-hand side.
  void forward(double* b, bool transpose) const {
    multiply(k, r, -1, transpose ? X : Y, b, b + k, true);
  }

  // From the first k entries of the right-hand side and the last r of the solution, both in b,
  // find the first k of the solution.
  void backward(const double* b, double* x, bool transpose) const {
    std::fill_n(x, k, 0.);
    G.apply(b, x, transpose);
    multiply(k, r, -1, transpose ? Y : X, b + k, x, false);
  }
};
