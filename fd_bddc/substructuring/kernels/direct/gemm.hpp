// Products of dense matrices, and the routines of BLAS and LAPACK that Python hands over.
#pragma once
#include "dense.hpp"

namespace lapack {

using Text = const char*;
using Int = const int*;
inline void (*dgemm)(Text, Text, Int, Int, Int, const double*, const double*, Int, const double*,
                     Int, const double*, double*, Int);
inline void (*dgesv)(Int, Int, double*, Int, int*, double*, Int, int*);
inline void (*dpotrf)(Text, Int, double*, Int, int*);
inline void (*dpotri)(Text, Int, double*, Int, int*);
inline void (*dsygv)(Int, Text, Text, Int, double*, Int, double*, Int, double*, double*, Int, int*);

}  // namespace lapack

// What `gemm` does with C: it sets it to the product, or subtracts that.
enum Update { assign, subtract };

// Up to four rows of a product, in `Width` vectors of columns. The last of these begins at column
// `last`, and may overlap the one before. Entry (i, l) of op(A) is A[i * step + l * ld].
template <int Width>
INLINE void gemm_tile(int rows, int last, int k, const double* A, size_t step, size_t ld,
                      const double* B, size_t ldb, Update update, double* C, size_t ldc) {
  Four sums[4][Width] = {};
  const size_t row[4] = {0, std::min(1, rows - 1) * step, std::min(2, rows - 1) * step,
                         (rows - 1) * step};
  auto column = [=](int j) { return j + 1 < Width ? 4 * j : last; };
  for (int l = 0; l < k; l++, A += ld, B += ldb) {
    Four b[Width];
#pragma GCC unroll 4
    for (int j = 0; j < Width; j++) b[j] = load_four(B + column(j));
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++)
#pragma GCC unroll 4
      for (int j = 0; j < Width; j++) sums[i][j] += A[row[i]] * b[j];
  }
#pragma GCC unroll 4
  for (int i = 0; i < 4; i++, C += ldc) {
    if (i == rows) break;
#pragma GCC unroll 4
    for (int j = 0; j < Width; j++)
      if (update == subtract) sums[i][j] = load_four(C + column(j)) - sums[i][j];
#pragma GCC unroll 4
    for (int j = 0; j < Width; j++) four_at(C + column(j)) = sums[i][j];
  }
}

// C = op(A) B or C -= op(A) B for row-major matrices, where C is m x n and `op` is 'N' or 'T'.
NOINLINE inline void gemm(char op, int m, int n, int k, const double* A, int lda, const double* B,
                          int ldb, Update update, double* C, int ldc) {
  if (!m || !n) return;
  // BLAS first copies its arguments, which pays only for a large product.
  if (k > 32 && n > 64 && m > 32) {
    const double alpha = update == assign ? 1 : -1, beta = update == subtract;
    return lapack::dgemm("N", &op, &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
  }
  const size_t step = op == 'T' ? 1 : lda, ld = op == 'T' ? lda : 1;
  for (int i = 0; n < 4 && i < m; i++)
    for (int j = 0; j < n; j++) {
      double sum = 0, &entry = C[size_t(i) * ldc + j];
      for (int l = 0; l < k; l++) sum += A[i * step + l * ld] * B[size_t(l) * ldb + j];
      entry = update == assign ? sum : entry - sum;
    }
  for (int i = 0; n >= 4 && i < m; i += 4) {
    const int rows = std::min(m - i, 4);
    const double* a = A + i * step;
    double* c = C + size_t(i) * ldc;
    // No tile is left with less than a whole vector.
    for (int j = 0, width; j < n; j += width) {
      const int left = n - j;
      width = left <= 12 ? left : left < 17 ? 8 : 12;
      if (width > 8) gemm_tile<3>(rows, width - 4, k, a, step, ld, B + j, ldb, update, c + j, ldc);
      else gemm_tile<2>(rows, width - 4, k, a, step, ld, B + j, ldb, update, c + j, ldc);
    }
  }
}
