// The stored result of eliminating a block of unknowns from a dense matrix, and its solves.
#pragma once
#include "sweep.hpp"

// A stored n x n matrix. Of a symmetric one, each band of rows begins with its diagonal block.
struct Square {
  static constexpr int band = 4;
  int n;
  bool symmetric;
  double* data;

  int start(int row) const { return symmetric ? row / band * band : 0; }

  size_t size() const {
    size_t total = 0;
    for (int i = 0; i < n; i++) total += n - start(i);
    return total;
  }

  // `apply` takes each band once as it is and once transposed, so the diagonal is halved.
  void store(const double* A, size_t ld) const {
    double* row = data;
    for (int i = 0; i < n; row += n - start(i++)) {
      std::copy_n(A + i * ld + start(i), n - start(i), row);
      if (symmetric) std::fill_n(row, i % band, 0.), row[i % band] /= 2;
    }
  }

  // y += alpha A x, or alpha A^T x.
  template <class T>
  void apply(double alpha, const T* x, T* y, bool transpose) const {
    if (!symmetric) return multiply(n, n, alpha, data, x, y, transpose);
    const double* A = data;
    for (int i = 0; i < n; A += band * (n - i), i += band)
      products<true, true>(std::min(band, n - i), n - i, A, n - i, alpha, x + i, y + i, x + i,
                           y + i);
  }
};

// What eliminating the first k of k + r unknowns from [[A, B], [C, D]] leaves for the solves:
// -G = -inv(A), X = G B, and Y = (C G)^T, which symmetry makes X.
struct Elimination {
  int k, r;
  Square minus_G;
  double *X = nullptr, *Y = nullptr;

  Elimination(int k, int r, bool symmetric) : k(k), r(r), minus_G{k, symmetric, nullptr} {}

  size_t size() const { return minus_G.size() + size_t(k) * r * (minus_G.symmetric ? 1 : 2); }

  // Lay the three out from here on. Returns where they end.
  double* place(double* data) {
    minus_G.data = data;
    X = data + minus_G.size();
    Y = minus_G.symmetric ? X : X + size_t(k) * r;
    return data + size();
  }

  // Overwrite D, in the whole matrix F, by the Schur complement. False if A is singular.
  bool compute(double* F, Pivoting pivoting) const {
    const int m = k + r;
    const bool regular = Sweep(m, F, pivoting).run(k);
    minus_G.store(F, m);
    copy_block(k, r, F + k, m, X, r);
    if (!pivoting.symmetric) transpose_block(r, k, F + size_t(k) * m, m, Y, r);
    return regular;
  }

  // Turn the last r entries of b into the Schur complement's right-hand side.
  template <class T>
  void forward(T* b, bool transpose) const {
    multiply(k, r, -1, transpose ? X : Y, b, b + k, true);
  }

  // From the first k entries of the right-hand side and the last r of the solution, both in b,
  // find the first k of the solution.
  template <class T>
  void backward(const T* b, T* x, bool transpose) const {
    std::fill_n(x, k, T{});
    minus_G.apply(-1, b, x, transpose);
    multiply(k, r, -1, transpose ? Y : X, b + k, x, false);
  }
};
