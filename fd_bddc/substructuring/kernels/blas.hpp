// The two routines of BLAS and LAPACK that are used. Python hands over SciPy's.
#pragma once

using Dgemm = void (*)(const char*, const char*, const int*, const int*, const int*, const double*,
                       const double*, const int*, const double*, const int*, const double*, double*,
                       const int*);
using Dgesv = void (*)(const int*, const int*, double*, const int*, int*, double*, const int*,
                       int*);
inline Dgemm dgemm;
inline Dgesv dgesv;

// C = alpha op(A) B + beta C for row-major matrices, where C is m x n and `op` is "N" or "T".
// Nothing is written if a size is zero.
inline void gemm(const char* op, int m, int n, int k, double alpha, const double* A, int lda,
                 const double* B, int ldb, double beta, double* C, int ldc) {
  if (m && n && k) dgemm("N", op, &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
}
