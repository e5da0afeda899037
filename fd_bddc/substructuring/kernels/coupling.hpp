// Reads a local matrix as an optimality system, and measures how strongly its halves are coupled.
//
//                      state   adjoint
//   state equation   [   A       N    ]
//   adjoint equation [   L     s A^T  ]
#pragma once
#include "local_matrix.hpp"

// Where the state and the adjoint stand among the fields. Each is a run of `half` fields.
struct Split {
  int half = 0;
  int state_row = 0, adjoint_row = 0;  // the first of each equation's rows

  int state_column() const { return 0; }
  int adjoint_column() const { return half; }
  bool operator==(const Split& other) const {
    return half == other.half && state_row == other.state_row;
  }
};

struct Coupling {
  // The s above, or zero if the matrix is not of that form.
  double adjoint_scale = 0;
  // The sizes of L / s and of N beside A: the mean over the rows of the ratio of their magnitudes.
  double misfit = 0, control = 0;
  // Weighted sums of their entries, which show whether they have changed.
  double misfit_checksum = 0, control_checksum = 0;

  Coupling(const LocalMatrix& K, Split split) {
    if (!fixed_alike(K, split.half)) return;
    with_fields(split.half, [&](auto half) { measure(K, split, half); });
  }

 private:
  // Whether the state and the adjoint have their Dirichlet conditions in the same places.
  static bool fixed_alike(const LocalMatrix& K, int half) {
    return std::all_of(K.fixed->begin(), K.fixed->end(), [&](int unknown) {
      const int partner = unknown % K.fields < half ? unknown + half : unknown - half;
      return std::binary_search(K.fixed->begin(), K.fixed->end(), partner);
    });
  }

  template <class Half>
  void measure(const LocalMatrix& K, Split split, Half half) {
    const Pattern& pattern = K.shape->pattern;
    auto entry = [&](int slot, int row, int column) {
      return K.blocks[(size_t(slot) * 2 * half + row) * 2 * half + column];
    };
    double largest = 0, scale = 0;
    for (int node = 0; node < K.shape->nodes; node++)
      if (const double a = entry(pattern.diagonal(node), split.state_row, 0);
          std::fabs(a) > largest) {
        largest = std::fabs(a);
        scale = entry(pattern.diagonal(node), split.adjoint_row, half) / a;
      }
    if (scale == 0) return;

    for (int node = 0; node < K.shape->nodes; node++) {
      double A = 0, L = 0, N = 0, difference = 0;
      for (int slot = pattern.row_start[node]; slot < pattern.row_start[node + 1]; slot++)
        for (int f = 0; f < half; f++)
          for (int g = 0; g < half; g++) {
            const double a = entry(slot, split.state_row + f, g);
            const double l = entry(slot, split.adjoint_row + f, g);
            const double n = entry(slot, split.state_row + f, half + g);
            const double mirrored = entry(pattern.mirror[slot], split.adjoint_row + g, half + f);
            const double weight = hash_weight((slot * half + f) * half + g);
            A += std::fabs(a);
            L += std::fabs(l);
            N += std::fabs(n);
            difference += std::fabs(mirrored - scale * a);
            misfit_checksum += weight * l;
            control_checksum += weight * n;
          }
      if (!(difference < tolerance::transposed * std::fabs(scale) * A)) return;
      misfit += L / A;
      control += N / A;
    }
    misfit /= K.shape->nodes * std::fabs(scale);
    control /= K.shape->nodes;
    adjoint_scale = scale;
  }
};
