// The stored result of eliminating a block of unknowns from a dense matrix, and its solves.
#pragma once
#include "careful_sweep.hpp"
#include "products.hpp"

// A stored n x n matrix. Of a symmetric one, each band of rows begins with its diagonal block.
template <class Real>
struct Square {
  static constexpr int band = 4;
  int n;
  bool symmetric;
  Real* data;

  size_t size() const {
    if (!symmetric) return size_t(n) * n;
    const size_t bands = n / band, last_rows = n % band;
    return band * bands * (n + last_rows + band) / 2 + last_rows * last_rows;
  }

  // `apply` takes each band once as it is and once transposed, so the diagonal is halved.
  void store(const double* A, size_t ld) const {
    Real* row = data;
    for (int i = 0; i < n; i++) {
      const int start = symmetric ? i - i % band : 0;
      std::copy_n(A + i * ld + start, n - start, row);
      if (symmetric) {
        std::fill_n(row, i - start, 0);
        row[i - start] /= 2;
      }
      row += n - start;
    }
  }

  double operator()(int i, int j) const {
    if (!symmetric) return data[size_t(i) * n + j];
    if (i > j) std::swap(i, j);
    const size_t bands = i / band, start = bands * band;
    const size_t before = band * bands * (2 * n - start + band) / 2 + (i - start) * (n - start);
    return data[before + j - start] * (i == j ? 2 : 1);
  }

  // y += alpha A x, or alpha A^T x.
  template <class T>
  void apply(double alpha, const T* x, T* y, bool transpose) const {
    if (!symmetric) return multiply(n, n, alpha, data, x, y, transpose);
    const Real* A = data;
    for (int i = 0; i < n; i += band) {
      const int rows = std::min(band, n - i);
      products<true, true>(rows, n - i, A, n - i, alpha, x + i, y + i, x + i, y + i);
      A += rows * (n - i);
    }
  }
};

// What eliminating the first k of k + r unknowns from [[A, B], [C, D]] leaves for the solves:
// -G = -inv(A), X = G B, and Y = (C G)^T, which symmetry makes X. This is only a view of them.
template <class Real>
struct Elimination {
  int k, r;
  Square<Real> minus_G;

  Elimination(int k, int r, bool symmetric, Real* data = nullptr)
      : k(k), r(r), minus_G{k, symmetric, data} {}

  size_t size() const { return minus_G.size() + size_t(k) * r * (minus_G.symmetric ? 1 : 2); }
  Real* X() const { return minus_G.data + minus_G.size(); }
  Real* Y() const { return minus_G.symmetric ? X() : X() + size_t(k) * r; }

  // Overwrite D, in the whole matrix F, by the Schur complement. False if the pivots were poor.
  bool compute(double* F, Pivoting pivoting) const {
    const int m = k + r;
    const bool sound =
        pivoting.careful ? sweep_carefully(m, k, F, pivoting) : Sweep(m, F, pivoting).run(k);
    minus_G.store(F, m);
    copy_block(k, r, F + k, m, X(), r);
    if (!pivoting.symmetric) transpose_block(r, k, F + size_t(k) * m, m, Y(), r);
    return sound;
  }

  // Turn the last r entries of b into the Schur complement's right-hand side.
  template <class T>
  void forward(T* b, bool transpose) const {
    multiply(k, r, -1, transpose ? X() : Y(), b, b + k, true);
  }

  // From the first k entries of the right-hand side and the last r of the solution, both in b,
  // find the first k of the solution.
  template <class T>
  void backward(const T* b, T* x, bool transpose) const {
    std::fill_n(x, k, T{});
    minus_G.apply(-1, b, x, transpose);
    multiply(k, r, -1, transpose ? Y() : X(), b + k, x, false);
  }

  // `backward` for a zero right-hand side and many solutions at once, the columns of a matrix
  // with k + r rows. Its first k rows are found from the others.
  void extend_columns(double* matrix, int columns, bool transpose) const {
    double* multipliers = scratch<Elimination>(size_t(k) * r);
    std::copy_n(transpose ? Y() : X(), size_t(k) * r, multipliers);
    std::fill_n(matrix, size_t(k) * columns, 0.);
    gemm("N", k, columns, r, -1, multipliers, r, matrix + size_t(k) * columns, columns, 1, matrix,
         columns);
  }
};
