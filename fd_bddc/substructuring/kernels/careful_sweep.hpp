// The sweep of sweep.hpp with LAPACK's pivoting over the whole block, for when the quick one fails.
#pragma once
#include "sweep.hpp"

// Sweep the first k unknowns of the m x m matrix F = [[A, B], [C, D]].
// False if A is singular, or so nearly that the multipliers inv(A) B are large.
// The inverse of a singular A is filled with NaN, so that no solve can pass for right.
inline bool sweep_carefully(int m, int k, double* F, Pivoting pivoting) {
  if (!k) return true;
  const size_t r = m - k, ld = m;
  auto unit = [&](int j) { return j % 2 ? pivoting.odd_scale : 1; };

  // LAPACK is column-major. It solves A [G, X] = [I, B], with each row scaled to the same size.
  std::vector<double> A(size_t(k) * k), solution(k * ld);
  for (int i = 0; i < k; i++) {
    const double* row = F + i * ld;
    double size = 0;
    for (int j = 0; j < k; j++) size = std::max(size, std::fabs(row[j]) * unit(j));
    const double scale = size > 0 ? 1 / size : 1;
    for (size_t j = 0; j < ld; j++) (int(j) < k ? A : solution)[j * k + i] = row[j] * scale;
    solution[size_t(i) * k + i] = scale;
  }
  std::vector<int> swaps(k);
  int zero_pivot = 0;
  dgesv(&k, &m, A.data(), &k, swaps.data(), solution.data(), &k, &zero_pivot);
  if (zero_pivot) std::fill(solution.begin(), solution.end(), 0.);
  transpose_block(m, k, solution.data(), k, F, ld);

  double* lower_rows = F + k * ld;
  std::vector<double> C(r * k);
  copy_block(r, k, lower_rows, ld, C.data(), k);
  if (r) gemm("N", r, r, k, -1, C.data(), k, F + k, m, 1, lower_rows + k, m);
  gemm("N", r, k, k, 1, C.data(), k, F, m, 0, lower_rows, m);

  bool sound = !zero_pivot;
  for (int i = 0; i < k; i++) {
    double* row = F + i * ld;
    for (int j = 0; j < k; j++) row[j] = zero_pivot ? NAN : -row[j];
    for (int j = k; j < m; j++)
      sound &= std::fabs(row[j]) * unit(j) <= tolerance::largest_multiplier * unit(i);
  }
  return sound;
}
