// Scratch space, and copies of blocks of dense, row-major matrices.
#pragma once
#include <algorithm>
#include <cstddef>
#include <type_traits>
#include <vector>

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

template <class T>
T* sized(std::vector<T>& buffer, size_t n) {
  if (buffer.size() <= n) buffer.resize(n + 1);
  return buffer.data();
}

// Space for n entries, which lasts until the next call with the same `Id`, a name for its use.
template <class Id, class T = double>
T* scratch(size_t n) {
  static thread_local std::vector<T> buffer;
  return sized(buffer, n);
}

// Call action(fields). For one and two fields the compiler is told their number.
template <class Action>
inline void with_fields(int fields, Action action) {
  if (fields == 1) action(std::integral_constant<int, 1>());
  else if (fields == 2) action(std::integral_constant<int, 2>());
  else action(fields);
}

// Copy some rows of `width` entries out of a matrix, and back.
template <class T>
inline void gather_rows(const int* rows, size_t count, int width, const T* all,
                        T* __restrict picked) {
  with_fields(width, [&](auto n) {
    for (size_t i = 0; i < count; i++)
      for (int j = 0; j < n; j++) picked[i * n + j] = all[size_t(rows[i]) * n + j];
  });
}

template <class T>
inline void scatter_rows(const int* rows, size_t count, int width, const T* picked,
                         T* __restrict all) {
  with_fields(width, [&](auto n) {
    for (size_t i = 0; i < count; i++)
      for (int j = 0; j < n; j++) all[size_t(rows[i]) * n + j] = picked[i * n + j];
  });
}

// `ld` is the distance from one row of a matrix to the next.
template <class From, class To>
inline void copy_block(int m, int n, const From* from, size_t from_ld, To* __restrict to,
                       size_t to_ld) {
  for (int i = 0; i < m; i++) std::copy_n(from + i * from_ld, n, to + i * to_ld);
}

// The transpose of the m x n block whose rows begin at row(0), row(1), and so on.
template <class Row, class To>
inline void transpose_block(int m, int n, Row row, To* __restrict to, size_t ld) {
  int i = 0;
  if constexpr (std::is_same_v<To, double>)
    for (; i + 4 <= m; i += 4) {
      const double *a = row(i), *b = row(i + 1), *c = row(i + 2), *d = row(i + 3);
      for (int j = 0; j < n; j++) *(Four*)(to + j * ld + i) = Four{a[j], b[j], c[j], d[j]};
    }
  for (; i < m; i++)
    for (int j = 0; j < n; j++) to[j * ld + i] = row(i)[j];
}

template <class To>
inline void transpose_block(int m, int n, const double* from, size_t from_ld, To* to,
                            size_t to_ld) {
  transpose_block(
      m, n, [=](int i) { return from + i * from_ld; }, to, to_ld);
}

// Complete a symmetric matrix from its upper triangle.
inline void mirror(int n, double* A, size_t ld) {
  for (int first = 0; first < n; first += 8) {
    const int last = std::min(first + 8, n);
    for (int i = first; i < last; i++)
      for (int j = i + 1; j < last; j++) A[j * ld + i] = A[i * ld + j];
    if (last < n)
      transpose_block(last - first, n - last, A + first * ld + last, ld, A + last * ld + first, ld);
  }
}
