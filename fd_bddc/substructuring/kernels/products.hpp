// Products of small, dense, row-major matrices with matrices and vectors.
#pragma once
#include <algorithm>
#include <cstddef>
#include <vector>

using Dgemm = void (*)(const char*, const char*, const int*, const int*, const int*, const double*,
                       const double*, const int*, const double*, const int*, const double*, double*,
                       const int*);
inline Dgemm dgemm;  // Set when the library is loaded.

// C = alpha op(A) B + beta C, where C is m x n and `op` is "N" or "T".
inline void gemm(const char* op, int m, int n, int k, double alpha, const double* A, int lda,
                 const double* B, int ldb, double beta, double* C, int ldc) {
  if (m && n && k) dgemm("N", op, &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
}

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

// Wider vectors than the processor's would be passed through memory, at a fifth of the speed.
#if defined(__AVX512F__)
constexpr int lane_count = 8;
#elif defined(__AVX__)
constexpr int lane_count = 4;
#else
constexpr int lane_count = 2;
#endif

// One number for each of several subdomains. Those that share their factors are solved together.
struct Lanes {
  typedef double Vector __attribute__((vector_size(8 * lane_count), may_alias));
  Vector v;

  Lanes operator*(double a) const { return {v * a}; }
  void operator+=(const Lanes& other) { v += other.v; }
  void operator-=(const Lanes& other) { v -= other.v; }
};

template <class T>
T* sized(std::vector<T>& buffer, size_t n) {
  if (buffer.size() < n) buffer.resize(n);
  return buffer.data();
}

// Space for n entries, which lasts until the next call with the same `Id`, a name for its use.
template <class Id, class T = double>
T* scratch(size_t n) {
  static thread_local std::vector<T> buffer;
  return sized(buffer, n);
}

inline void copy_block(int m, int n, const double* from, size_t from_ld, double* __restrict to,
                       size_t to_ld) {
  for (int i = 0; i < m; i++, from += from_ld, to += to_ld) std::copy_n(from, n, to);
}

// The transpose of the m x n block whose rows begin at row(0), row(1), and so on.
template <class Row>
inline void transpose_block(int m, int n, Row row, double* __restrict to, size_t ld) {
  int i = 0;
  for (; i + 4 <= m; i += 4) {
    const double *a = row(i), *b = row(i + 1), *c = row(i + 2), *d = row(i + 3);
    for (int j = 0; j < n; j++) *(Four*)(to + j * ld + i) = Four{a[j], b[j], c[j], d[j]};
  }
  for (; i < m; i++)
    for (int j = 0; j < n; j++) to[j * ld + i] = row(i)[j];
}

inline void transpose_block(int m, int n, const double* from, size_t from_ld, double* to,
                            size_t to_ld) {
  transpose_block(m, n, [=](int i) { return from + i * from_ld; }, to, to_ld);
}

// Complete a symmetric matrix from its upper triangle.
inline void mirror(int n, double* A, size_t ld) {
  for (int first = 0; first < n; first += 8) {
    const int last = std::min(first + 8, n);
    for (int i = first; i < last; i++)
      for (int j = i + 1; j < last; j++) A[j * ld + i] = A[i * ld + j];
    transpose_block(last - first, n - last, A + first * ld + last, ld, A + last * ld + first, ld);
  }
}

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

template <int Rows, bool Plain, bool Transposed>
__attribute__((always_inline)) inline void product_rows(int n, const double* A, int ld,
                                                        double alpha, const Lanes* x, Lanes* y,
                                                        const Lanes* u, Lanes* v) {
  Lanes sums[Rows] = {}, scaled[Rows];
  for (int i = 0; Transposed && i < Rows; i++) scaled[i] = u[i] * alpha;
  for (int j = 0; j < n; j++) {
    Lanes column = Transposed ? v[j] : Lanes{};
    for (int i = 0; i < Rows; i++) {
      if (Plain) sums[i] += x[j] * A[i * ld + j];
      if (Transposed) column += scaled[i] * A[i * ld + j];
    }
    if (Transposed) v[j] = column;
  }
  for (int i = 0; Plain && i < Rows; i++) y[i] += sums[i] * alpha;
}

// y += alpha A x, or v += alpha A^T u, or both, in one pass over an m x n matrix.
template <bool Plain, bool Transposed, class T>
inline void products(int m, int n, const double* A, int ld, double alpha, const T* x, T* y,
                     const T* u, T* v) {
  size_t i = 0;
  for (; int(i) + 4 <= m; i += 4)
    product_rows<4, Plain, Transposed>(n, A + i * ld, ld, alpha, x, y + i, u + i, v);
  for (; int(i) + 2 <= m; i += 2)
    product_rows<2, Plain, Transposed>(n, A + i * ld, ld, alpha, x, y + i, u + i, v);
  if (int(i) < m) product_rows<1, Plain, Transposed>(n, A + i * ld, ld, alpha, x, y + i, u + i, v);
}

// y += alpha A x, or alpha A^T x, for a contiguous m x n matrix.
template <class T>
inline void multiply(int m, int n, double alpha, const double* A, const T* x, T* y,
                     bool transpose) {
  (transpose ? products<false, true, T> : products<true, false, T>)(m, n, A, n, alpha, x, y, x, y);
}
