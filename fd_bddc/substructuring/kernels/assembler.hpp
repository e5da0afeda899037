// Assembles a subdomain's matrix from element matrices, eliminating the discontinuous unknowns.
#pragma once
#include "local_matrix.hpp"

enum Status { ok, not_finite, singular_cell, singular_interior, singular_dual };

class Assembler {
  std::vector<double> block_space, cell_space;

  // Cramer's rule keeps the exact zero that an active control leaves in the adjoint's block.
  static bool invert(int n, double* A) {
    if (n != 2) return gauss_jordan(n, A);
    const double a = A[0], determinant = a * A[3] - A[1] * A[2];
    if (!(std::fabs(determinant) > 1e-14 * std::fabs(a * A[3]))) return false;
    const double inverse = 1 / determinant;
    A[0] = A[3] * inverse, A[1] *= -inverse, A[2] *= -inverse, A[3] = a * inverse;
    return true;
  }

  // The template fixes the sizes for the compiler; NN = 0 leaves them to run time.
  template <int NN, int NC, int ND>
  Status assemble_sized(const Shape& shape, Sizes s, const int* position, const uint8_t* order,
                        double* elements) {
    const int nn = NN ? NN : s.nn, nc = NN ? NC : s.nc, nd = NN ? ND : s.nd;
    const int m = nn * nc, ne = m + nd, count = shape.cell_nodes.size() / nn;
    const size_t stride = (count + 7) / 16 * 16 + 8;  // Odd in cache lines, to spread the columns.
    block_space.assign(shape.columns.size() * nc * nc, 0.);
    cell_space.resize(stride * nd * (nd + 2 * m));
    double* __restrict blocks = block_space.data();
    const int* own = position + m;
    bool regular = true;
    double zero_if_finite = 0;

    for (int cell = 0; cell < count; cell++) {
      double* E = elements + size_t(cell) * ne * ne;
      int at[m];
      for (int a = 0; a < nn; a++)
        for (int f = 0; f < nc; f++) at[a * nc + f] = position[order[cell * nn + a] * nc + f];

      double G[nd * nd + 1], X[nd * m + 1];
      for (int d = 0; d < nd; d++)
        for (int e = 0; e < nd; e++) G[d * nd + e] = E[own[d] * ne + own[e]];
      for (int i = 0; i < nd * nd; i++) zero_if_finite += 0 * G[i];
      if (nd) regular &= invert(nd, G);
      double* __restrict kept = cell_space.data() + cell;
      for (int d = 0; d < nd; d++) {
        for (int e = 0; e < nd; e++) kept[(d * nd + e) * stride] = G[d * nd + e];
        for (int j = 0; j < m; j++) {
          double x = 0, y = 0;
          for (int e = 0; e < nd; e++) {
            x += G[d * nd + e] * E[own[e] * ne + at[j]];
            y += E[at[j] * ne + own[e]] * G[e * nd + d];
          }
          kept[(nd * nd + d * m + j) * stride] = X[d * m + j] = x;
          kept[(nd * ne + d * m + j) * stride] = y;
        }
      }

      const int* slots = shape.cell_slots.data() + size_t(cell) * nn * nn;
      for (int a = 0; a < nn; a++)
        for (int f = 0; f < nc; f++) {
          const double* row = E + at[a * nc + f] * ne;
          double condensed[m];
          for (int j = 0; j < m; j++) condensed[j] = row[at[j]];
          for (int d = 0; d < nd; d++)
            for (int j = 0; j < m; j++) condensed[j] -= row[own[d]] * X[d * m + j];
          for (int b = 0; b < nn; b++)
            for (int g = 0; g < nc; g++)
              blocks[(size_t(slots[a * nn + b]) * nc + f) * nc + g] += condensed[b * nc + g];
        }
      std::fill_n(E, ne * ne, 0.);
    }
#pragma omp simd reduction(+ : zero_if_finite)
    for (size_t i = 0; i < block_space.size(); i++) zero_if_finite += 0 * blocks[i];
    matrix = {&shape, s, blocks, {}};
    for (size_t i = 0; i < cell_space.size(); i += stride) matrix.cells.push_back(&cell_space[i]);
    return zero_if_finite != 0 ? not_finite : regular ? ok : singular_cell;
  }

 public:
  LocalMatrix matrix;  // The last result, valid until the next.

  // The element matrices are cleared for the next batch.
  // `position` finds (node, field), then the discontinuous unknowns, in an element matrix.
  // `order` lists each cell's nodes, as the element matrix counts them, in the shape's order.
  Status assemble(const Shape& shape, Sizes s, const int* position, const uint8_t* order,
                  double* elements) {
    auto is = [&](int nn, int nc, int nd) { return s.nn == nn && s.nc == nc && s.nd == nd; };
    auto method = is(3, 2, 2)   ? &Assembler::assemble_sized<3, 2, 2>
                  : is(3, 2, 0) ? &Assembler::assemble_sized<3, 2, 0>
                  : is(4, 2, 0) ? &Assembler::assemble_sized<4, 2, 0>
                  : is(4, 2, 2) ? &Assembler::assemble_sized<4, 2, 2>
                                : &Assembler::assemble_sized<0, 0, 0>;
    return (this->*method)(shape, s, position, order, elements);
  }
};
