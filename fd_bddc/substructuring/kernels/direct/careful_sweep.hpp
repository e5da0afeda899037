// The sweep of sweep.hpp with LAPACK's pivoting over the whole block, for when the quick one fails.
#pragma once
#include "sweep.hpp"

// Sweep the first k unknowns of the m x m matrix F = [[A, B], [C, D]].
// False if A is singular, or so nearly that the multipliers inv(A) B are large.
// The inverse of a singular A is filled with NaN, so that no solve can pass for right.
NOINLINE inline bool sweep_carefully(int m, int k, double* F, Pivoting pivoting) {
  if (!k) return true;
  const size_t r = m - k, ld = m;
  auto unit = [&](int j) { return j % 2 ? pivoting.odd_scale : 1; };

  // LAPACK is column-major. It solves A [G, X] = [I, B], with each row scaled to the same size.
  Scratch<double> A(size_t(k) * k), solution(k * ld), C(r * k);
  clear<double>(solution, k * ld);
  for (int i = 0; i < k; i++) {
    const double* row = F + i * ld;
    double size = 0;
    for (int j = 0; j < k; j++) size = std::max(size, std::fabs(row[j]) * unit(j));
    const double scale = size > 0 ? 1 / size : 1;
    for (size_t j = 0; j < ld; j++) (int(j) < k ? A : solution)[j * k + i] = row[j] * scale;
    solution[size_t(i) * k + i] = scale;
  }
  Scratch<int> swaps(k);
  int zero_pivot = 0;
  lapack::dgesv(&k, &m, A, &k, swaps, solution, &k, &zero_pivot);
  if (zero_pivot) clear<double>(solution, k * ld);
  transpose_block(m, k, solution, k, F, ld);

  double* lower_rows = F + k * ld;
  copy_block(r, k, lower_rows, ld, C, k);
  if (r) gemm('N', r, r, k, C, k, F + k, m, subtract, lower_rows + k, m);
  gemm('N', r, k, k, C, k, F, m, assign, lower_rows, m);

  bool sound = !zero_pivot;
  for (int i = 0; i < k; i++) {
    double* row = F + i * ld;
    for (int j = 0; j < k; j++) row[j] = zero_pivot ? NAN : -row[j];
    for (int j = k; j < m; j++)
      sound &= std::fabs(row[j]) * unit(j) <= tolerance::largest_multiplier * unit(i);
  }
  return sound;
}
