// Loops over dense vectors, and copies of blocks of dense, row-major matrices.
#pragma once
#include <algorithm>
#include <cstring>
#include <type_traits>

#include "memory.hpp"

typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

INLINE Four load_four(const double* a) { return *(const Four*)a; }
INLINE Four load_four(const float* a) { return Four{a[0], a[1], a[2], a[3]}; }
INLINE Four& four_at(double* a) { return *(Four*)a; }

// The next multiple of four.
constexpr int padded(int n) { return (n + 3) & ~3; }

// Call action(n). If n is one or two, as a number of fields mostly is, the compiler is told so.
template <class Action>
INLINE void with_size(int n, Action action) {
  if (n == 1) action(std::integral_constant<int, 1>());
  else if (n == 2) action(std::integral_constant<int, 2>());
  else action(n);
}

template <class T>
INLINE void clear(T* x, size_t n) {
  std::memset(x, 0, n * sizeof(T));
}

// y = x, and y += a x, for arrays that do not overlap. They are quick even if n is small.
template <class Size>
INLINE void copy_entries(Size n, const double* x, double* y) {
  size_t i = 0;
  for (; i + 4 <= size_t(n); i += 4) four_at(y + i) = load_four(x + i);
  for (int left = 0; left < 3 && i < size_t(n); left++, i++) y[i] = x[i];
}

template <class Size>
INLINE void add_multiple(Size n, double a, const double* x, double* y) {
  size_t i = 0;
  for (; i + 4 <= size_t(n); i += 4) four_at(y + i) += a * load_four(x + i);
  for (int left = 0; left < 3 && i < size_t(n); left++, i++) y[i] += a * x[i];
}

// Copy some rows of `width` entries out of a matrix, put them back, or add them to it.
NOINLINE inline void gather_rows(const int* rows, size_t count, int width, const double* all,
                                 double* picked) {
  with_size(width, [=](auto n) {
    for (size_t i = 0; i < count; i++) copy_entries(n, all + size_t(rows[i]) * n, picked + i * n);
  });
}

NOINLINE inline void scatter_rows(const int* rows, size_t count, int width, const double* picked,
                                  double* all) {
  with_size(width, [=](auto n) {
    for (size_t i = 0; i < count; i++) copy_entries(n, picked + i * n, all + size_t(rows[i]) * n);
  });
}

NOINLINE inline void add_to_rows(const int* rows, size_t count, int width, const double* picked,
                                 double* all) {
  with_size(width, [=](auto n) {
    for (size_t i = 0; i < count; i++)
      add_multiple(n, 1, picked + i * n, all + size_t(rows[i]) * n);
  });
}

// `ld` is the distance from one row of a matrix to the next.
NOINLINE inline void copy_block(int m, int n, const double* from, size_t from_ld, double* to,
                                size_t to_ld) {
  for (int i = 0; i < m; i++) copy_entries(n, from + i * from_ld, to + i * to_ld);
}

// The transpose of an m x n block. Unless `rows` is null, it says which rows of `from` it has.
NOINLINE inline void transpose_block(int m, int n, const double* from, size_t from_ld, double* to,
                                     size_t to_ld, const int* rows = nullptr) {
  auto row = [=](int i) { return from + (rows ? rows[i] : i) * from_ld; };
  int i = 0;
  for (; i + 4 <= m; i += 4) {
    const double *a = row(i), *b = row(i + 1), *c = row(i + 2), *d = row(i + 3);
    for (int j = 0; j < n; j++) four_at(to + j * to_ld + i) = Four{a[j], b[j], c[j], d[j]};
  }
  for (; i < m; i++)
    for (int j = 0; j < n; j++) to[j * to_ld + i] = row(i)[j];
}

// Complete a symmetric matrix from its upper triangle.
NOINLINE inline void mirror(int n, double* A, size_t ld) {
  for (int first = 0; first < n; first += 8) {
    const int last = std::min(first + 8, n);
    for (int i = first; i < last; i++)
      for (int j = i + 1; j < last; j++) A[j * ld + i] = A[i * ld + j];
    if (last < n)
      transpose_block(last - first, n - last, A + first * ld + last, ld, A + last * ld + first, ld);
  }
}

// y = x with each of its n columns multiplied by a factor. They may be the same array.
NOINLINE inline void scale_columns(size_t m, size_t n, const double* scales, const double* x,
                                   double* y) {
  size_t i = 0;
  if (n <= 2) {
    const Four four = {scales[0], scales[n - 1], scales[0], scales[n - 1]};
    for (; i + 4 <= m * n; i += 4) four_at(y + i) = four * load_four(x + i);
  }
  for (; i < m * n; i += n)
    for (size_t j = 0; j < n; j++) y[i + j] = scales[j] * x[i + j];
}

NOINLINE inline double dot(size_t n, const double* x, const double* y) {
  Four even = {}, odd = {};
  size_t i = 0;
  for (; i + 8 <= n; i += 8) {
    even += load_four(x + i) * load_four(y + i);
    odd += load_four(x + i + 4) * load_four(y + i + 4);
  }
  even += odd;
  double sum = (even[0] + even[1]) + (even[2] + even[3]);
  for (; i < n; i++) sum += x[i] * y[i];
  return sum;
}
