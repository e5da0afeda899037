// The stored result of eliminating a block of unknowns from a dense matrix, and its solves.
#pragma once
#include "careful_sweep.hpp"
#include "products.hpp"

// A stored n x n matrix. A symmetric one is stored in bands, as products.hpp describes them.
struct Square {
  int n;
  bool symmetric;
  Stored data;

  size_t size() const {
    if (!symmetric) return size_t(n) * n;
    const size_t bands = n / 4, last_rows = n % 4;
    return 2 * bands * (n + last_rows + 4) + last_rows * last_rows;
  }

  NOINLINE void store(const double* A, size_t ld) const {
    if (!symmetric) return data.set(n, n, A, ld);
    Stored band = data;
    for (int i = 0; i < n; i += 4) {
      const int rows = std::min(4, n - i), length = n - i;
      band.set(rows, length, A + i * (ld + 1), ld);
      for (int r = 0; r < rows; r++)
        for (int j = 0; j <= r; j++)
          band.set(r * length + j, j == r ? A[(i + r) * (ld + 1)] / 2 : 0);
      band = band + rows * length;
    }
  }

  double operator()(int i, int j) const {
    if (!symmetric) return data[size_t(i) * n + j];
    if (i > j) std::swap(i, j);
    const size_t start = i & ~3;
    const size_t before = start * (2 * n - start + 4) / 2 + (i - start) * (n - start);
    return data[before + j - start] * (i == j ? 2 : 1);
  }

  // y -= A x, or A^T x.
  void subtract(const Piece& x, const Piece& y, bool transpose) const {
    if (symmetric) subtract_product<symmetric_bands>(n, n, data, x, y);
    else if (transpose) subtract_product<transposed>(n, n, data, x, y);
    else subtract_product<plain>(n, n, data, x, y);
  }
};

// What eliminating the first k of k + r unknowns from [[A, B], [C, D]] leaves for the solves. With
// G = inv(A) these are -G, X = G B and Y = (C G)^T. For a symmetric matrix Y is X, and is not
// stored. This is only a view of them.
struct Elimination {
  int k, r;
  Square minus_G;

  Elimination(int k, int r, bool symmetric, Stored data)
      : k(k), r(r), minus_G{k, symmetric, data} {}

  size_t size() const { return minus_G.size() + size_t(k) * r * (minus_G.symmetric ? 1 : 2); }
  Stored X() const { return minus_G.data + minus_G.size(); }
  Stored Y() const { return minus_G.symmetric ? X() : X() + size_t(k) * r; }

  // Overwrite D, in the whole matrix F, by the Schur complement. False if the pivots were poor.
  bool compute(double* F, Pivoting pivoting) const {
    const int m = k + r;
    const bool sound =
        pivoting.careful ? sweep_carefully(m, k, F, pivoting) : Sweep(m, F, pivoting).run(k);
    minus_G.store(F, m);
    X().set(k, r, F + k, m);
    if (pivoting.symmetric) return sound;
    transpose_block(r, k, F + size_t(k) * m, m, F + k, m);
    Y().set(k, r, F + k, m);
    return sound;
  }
};
