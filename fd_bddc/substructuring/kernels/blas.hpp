// The two routines of BLAS and LAPACK that are used. Python hands over SciPy's.
#pragma once
#include "blocks.hpp"

using Dgemm = void (*)(const char*, const char*, const int*, const int*, const int*, const double*,
                       const double*, const int*, const double*, const int*, const double*, double*,
                       const int*);
using Dgesv = void (*)(const int*, const int*, double*, const int*, int*, double*, const int*,
                       int*);
inline Dgemm dgemm;
inline Dgesv dgesv;

// `Rows` rows of `gemm` for n >= 8, eight columns at a time. Entry (i, l) of op(A) is A[i * step +
// l * ld].
template <int Rows>
inline void small_gemm_rows(int n, int k, double alpha, const double* A, size_t step, size_t ld,
                            const double* B, size_t ldb, bool add, double* C, size_t ldc) {
  for (int done = 0; done < n; done += 8) {
    // The last eight columns may overlap those before, which are then left as they are.
    const int j = std::min(done, n - 8);
    Four low[Rows] = {}, high[Rows] = {};
    for (int l = 0; l < k; l++) {
      const Four b_low = *(const Four*)(B + l * ldb + j),
                 b_high = *(const Four*)(B + l * ldb + j + 4);
      for (int i = 0; i < Rows; i++) {
        low[i] += A[i * step + l * ld] * b_low;
        high[i] += A[i * step + l * ld] * b_high;
      }
    }
    const Four zero = {}, first = zero + double(add ? done - j : 0);
    const Four low_factor = Four{0, 1, 2, 3} >= first ? zero + alpha : zero;
    const Four high_factor = Four{4, 5, 6, 7} >= first ? zero + alpha : zero;
    for (int i = 0; i < Rows; i++) {
      Four* c = (Four*)(C + i * ldc + j);
      c[0] = (add ? c[0] : zero) + low_factor * low[i];
      c[1] = (add ? c[1] : zero) + high_factor * high[i];
    }
  }
}

// C = alpha op(A) B + beta C for row-major matrices, where C is m x n and `op` is "N" or "T".
// Nothing is written if a size is zero.
inline void gemm(const char* op, int m, int n, int k, double alpha, const double* A, int lda,
                 const double* B, int ldb, double beta, double* C, int ldc) {
  if (!m || !n || !k) return;
  // BLAS first copies its arguments, which takes longer than a small product itself.
  if (n < 8 || n > 128 || k > 24 || (beta != 0 && beta != 1))
    return dgemm("N", op, &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
  const size_t step = *op == 'T' ? 1 : lda, ld = *op == 'T' ? lda : 1;
  int i = 0;
  for (; i + 4 <= m; i += 4)
    small_gemm_rows<4>(n, k, alpha, A + i * step, step, ld, B, ldb, beta, C + size_t(i) * ldc, ldc);
  for (; i < m; i++)
    small_gemm_rows<1>(n, k, alpha, A + i * step, step, ld, B, ldb, beta, C + size_t(i) * ldc, ldc);
}
