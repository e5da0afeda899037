// Reads a local matrix as an optimality system, and measures how strongly its halves are coupled.
#pragma once
#include "local_matrix.hpp"

struct Coupling {
  Origin origin;
  // The s of local_matrix.hpp, or zero if the matrix is not of that form.
  double adjoint_scale = 0;
  // The sizes of L / s and of N beside A: the mean over the rows of the ratio of their magnitudes.
  double misfit_size = 0, control_size = 0;

  Coupling() = default;

  // A whole matrix is first taken apart into A, L and N, if it has that form. Parts from an earlier
  // call stay if they still match, so that their factors do too.
  NOINLINE Coupling(LocalMatrix& K, Split split) : origin(K.origin()) {
    const Shape& shape = K.shape();
    if (!shape.halves_are_fixed_alike) return;
    const double scale = K.is_declared() ? 1 : take_apart(K, split);
    if (scale == 0) return;
    Scratch<double> sizes(3 * shape.nodes);
    double *A = sizes, *L = A + shape.nodes, *N = L + shape.nodes;
    row_sizes(*K.parts[state_operator], A);
    row_sizes(*K.parts[misfit], L);
    row_sizes(*K.parts[control], N);
    for (int node = 0; node < shape.nodes; node++) {
      if (A[node] == 0) return;
      misfit_size += L[node] / A[node];
      control_size += N[node] / A[node];
    }
    misfit_size /= shape.nodes * std::fabs(scale);
    control_size /= shape.nodes;
    adjoint_scale = scale;
  }

 private:
  // For each node, the sum of the magnitudes in its rows.
  NOINLINE static void row_sizes(const Block& B, double* sizes) {
    const size_t n = size_t(B.fields) * B.fields;
    const double* entry = B.diagonal(0);
    const int* start = B.shape.pattern.row_start.data();
    for (int node = 0; node < B.shape.nodes; node++) {
      double sum = 0;
      for (size_t i = B.is_diagonal ? n : (start[node + 1] - start[node]) * n; i--;)
        sum += std::fabs(*entry++);
      sizes[node] = sum;
    }
  }

  // Set K's parts A, L and N from its whole block. Returns s, or zero if the block that should be s
  // A^T is no multiple of A^T.
  static double take_apart(LocalMatrix& K, Split split) {
    const Shape& shape = K.shape();
    const int half = split.half, *start = shape.pattern.row_start.data();
    const size_t n = size_t(half) * half, entries = shape.slots() * n;
    Scratch<double> A(entries), other(entries), mirrored(entries);
    K.expand(split.state_row, 0, half, A);
    Sparse(shape, half, K.expand(split.adjoint_row, half, half, other))
        .copy_to(mirrored, true, false);

    size_t largest = 0;
    for (int node = 0; node < shape.nodes; node++)
      if (std::fabs(A[start[node] * n]) > std::fabs(A[largest])) largest = start[node] * n;
    const double scale = A[largest] ? mirrored[largest] / A[largest] : 0;
    for (int node = 0; node < shape.nodes; node++) {
      double size = 0, difference = 0;
      for (size_t i = start[node] * n; i < start[node + 1] * n; i++) {
        size += std::fabs(A[i]);
        difference += std::fabs(mirrored[i] - scale * A[i]);
      }
      if (!(difference < tolerance::transposed * std::fabs(scale) * size)) return 0;
    }

    for (Part part : {state_operator, misfit, control}) {
      auto& old = K.parts[part];
      const double* values = part == state_operator ? A
                             : part == misfit       ? K.expand(split.adjoint_row, 0, half, other)
                                                    : K.expand(split.state_row, half, half, other);
      if (old && !old->is_diagonal && !std::memcmp(old->diagonal(0), values, entries * 8)) continue;
      auto found = std::make_shared<const Block>(shape, half, values, part == state_operator);
      if (!old || !found->matches(*old, false)) old = found;
    }
    return scale;
  }
};
