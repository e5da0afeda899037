// Products of small, dense, row-major matrices with vectors.
//
// A matrix is stored as `Real`, which is double or float. The arithmetic is always in double
// precision, so that a product is an exactly linear map. The entries of a vector are numbers, or
// `Several` numbers for several right-hand sides at once.
#pragma once
#include "blocks.hpp"

template <int Count>
struct Several {
  typedef double Vector __attribute__((vector_size(8 * Count), aligned(8), may_alias));
  Vector v;

  Several operator*(double a) const { return {v * a}; }
  void operator+=(const Several& other) { v += other.v; }
  void operator-=(const Several& other) { v -= other.v; }
};

// Wider vectors than the processor's would be passed through memory, at a fifth of the speed.
#if defined(__AVX512F__)
constexpr int lane_count = 8;
#elif defined(__AVX__)
constexpr int lane_count = 4;
#else
constexpr int lane_count = 2;
#endif

// One number for each of several subdomains. Those that share their factors are solved together.
using Lanes = Several<lane_count>;
// One number for the state, and one for the adjoint.
using Pair = Several<2>;

#define INLINE __attribute__((always_inline)) inline

INLINE Four load_four(const double* a) { return *(const Four*)a; }
INLINE Four load_four(const float* a) { return Four{a[0], a[1], a[2], a[3]}; }
INLINE double sum_of(Four a) { return (a[0] + a[2]) + (a[1] + a[3]); }

// Matrices stream from memory, so ask for as many bytes as are about to be read, 3 KB ahead.
template <class Real>
INLINE void prefetch_ahead(const Real* A, size_t entries) {
  for (size_t byte = 0; byte < entries * sizeof(Real); byte += 64)
    __builtin_prefetch(reinterpret_cast<const char*>(A) + 3072 + byte);
}

// `Rows` rows of `products`, one column after another from the column j on.
template <int Rows, bool Plain, bool Transposed, class Real, class T>
INLINE void by_columns(int j, int n, const Real* A, int ld, const T* x, T* sums, const T* scaled,
                       T* v) {
  for (; j < n; j++) {
    T column = Transposed ? v[j] : T{};
    for (int i = 0; i < Rows; i++) {
      if (Plain) sums[i] += x[j] * double(A[i * ld + j]);
      if (Transposed) column += scaled[i] * double(A[i * ld + j]);
    }
    if (Transposed) v[j] = column;
  }
}

// The same from the start, four columns at a time. Returns the first column that is left.
template <int Rows, bool Plain, bool Transposed, class Real>
INLINE int by_fours(int n, const Real* A, int ld, const double* x, double* sums,
                    const double* scaled, double* v) {
  prefetch_ahead(A, Rows * ld);
  Four partial[Rows] = {};
  int j = 0;
  for (; j + 4 <= n; j += 4) {
    Four column = {};
    for (int i = 0; i < Rows; i++) {
      const Four a = load_four(A + i * ld + j);
      if (Plain) partial[i] += a * load_four(x + j);
      if (Transposed) column += a * scaled[i];
    }
    if (Transposed) *(Four*)(v + j) += column;
  }
  for (int i = 0; Plain && i < Rows; i++) sums[i] = sum_of(partial[i]);
  return j;
}

template <int Rows, bool Plain, bool Transposed, class Real>
INLINE int by_fours(int n, const Real* A, int ld, const Pair* x, Pair* sums, const Pair* scaled,
                    Pair* v) {
  prefetch_ahead(A, Rows * ld);
  Four first_sums[Rows] = {}, second_sums[Rows] = {};
  int j = 0;
  for (; j + 4 <= n; j += 4) {
    // Four pairs are unzipped into their first and their second members.
    Four first_x = {}, second_x = {}, first_v = {}, second_v = {};
    if (Plain) {
      const Four low = *(const Four*)(x + j), high = *(const Four*)(x + j + 2);
      first_x = Four{low[0], low[2], high[0], high[2]};
      second_x = Four{low[1], low[3], high[1], high[3]};
    }
    for (int i = 0; i < Rows; i++) {
      const Four a = load_four(A + i * ld + j);
      if (Plain) first_sums[i] += a * first_x;
      if (Plain) second_sums[i] += a * second_x;
      if (Transposed) first_v += a * scaled[i].v[0];
      if (Transposed) second_v += a * scaled[i].v[1];
    }
    if (Transposed) {
      *(Four*)(v + j) += Four{first_v[0], second_v[0], first_v[1], second_v[1]};
      *(Four*)(v + j + 2) += Four{first_v[2], second_v[2], first_v[3], second_v[3]};
    }
  }
  for (int i = 0; Plain && i < Rows; i++)
    sums[i].v = Pair::Vector{sum_of(first_sums[i]), sum_of(second_sums[i])};
  return j;
}

template <int Rows, bool Plain, bool Transposed, class Real, class T>
INLINE void product_rows(int n, const Real* A, int ld, double alpha, const T* x, T* y, const T* u,
                         T* v) {
  T sums[Rows] = {}, scaled[Rows] = {};
  for (int i = 0; Transposed && i < Rows; i++) scaled[i] = u[i] * alpha;
  int done = 0;
  // Wider entries fill the processor's vectors by themselves.
  if constexpr (sizeof(T) <= sizeof(Pair))
    done = by_fours<Rows, Plain, Transposed>(n, A, ld, x, sums, scaled, v);
  by_columns<Rows, Plain, Transposed>(done, n, A, ld, x, sums, scaled, v);
  for (int i = 0; Plain && i < Rows; i++) y[i] += sums[i] * alpha;
}

// y += alpha A x if `Plain`, and v += alpha A^T u if `Transposed`, in one pass over an m x n
// matrix.
template <bool Plain, bool Transposed, class Real, class T>
inline void products(int m, int n, const Real* A, int ld, double alpha, const T* x, T* y,
                     const T* u, T* v) {
  auto row = [&](int i) { return A + size_t(i) * ld; };
  auto at = [](auto* vector, int i, bool used) { return used ? vector + i : vector; };
  int i = 0;
  for (; i + 4 <= m; i += 4)
    product_rows<4, Plain, Transposed>(n, row(i), ld, alpha, x, at(y, i, Plain),
                                       at(u, i, Transposed), v);
  for (; i + 2 <= m; i += 2)
    product_rows<2, Plain, Transposed>(n, row(i), ld, alpha, x, at(y, i, Plain),
                                       at(u, i, Transposed), v);
  if (i < m)
    product_rows<1, Plain, Transposed>(n, row(i), ld, alpha, x, at(y, i, Plain),
                                       at(u, i, Transposed), v);
}

// y += alpha A x, or alpha A^T x, for a contiguous m x n matrix.
template <class Real, class T>
inline void multiply(int m, int n, double alpha, const Real* A, const T* x, T* y, bool transpose) {
  if (transpose) products<false, true>(m, n, A, n, alpha, x, y, x, y);
  else products<true, false>(m, n, A, n, alpha, x, y, x, y);
}
