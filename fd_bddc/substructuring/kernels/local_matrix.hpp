// A subdomain's matrix after the discontinuous unknowns have been eliminated cell by cell.
#pragma once
#include "dense.hpp"
#include "shape.hpp"

enum Status { ok, not_finite, singular_cell, singular_interior, singular_dual };

struct LocalMatrix {
  // An nc x nc block for each slot of the sparsity pattern. Dirichlet conditions are not applied.
  std::vector<double> blocks;
  // For each cell, an unsymmetric Elimination of its discontinuous unknowns.
  std::vector<double> cells;

  static int cell_size(Sizes s) { return s.nd * (s.nd + 2 * s.nn * s.nc); }

  // Assemble from element matrices, which are then cleared for the next batch.
  // `position` finds (node, field), then the discontinuous unknowns, in an element matrix.
  // `order` lists each cell's nodes, as the element matrix counts them, in the shape's order.
  Status assemble(const Shape& shape, Sizes s, const int* position, const uint8_t* order,
                  double* elements) {
    auto is = [&](int nn, int nc, int nd) { return s.nn == nn && s.nc == nc && s.nd == nd; };
    auto method = is(3, 2, 2)   ? &LocalMatrix::assemble_sized<3, 2, 2>
                  : is(3, 2, 0) ? &LocalMatrix::assemble_sized<3, 2, 0>
                  : is(4, 2, 2) ? &LocalMatrix::assemble_sized<4, 2, 2>
                                : &LocalMatrix::assemble_sized<0, 0, 0>;
    return (this->*method)(shape, s, position, order, elements);
  }

  // Equal for matrices that `matches` accepts, but for the rare sum that rounds differently.
  uint64_t hash(int nc) const {
    uint64_t h = 0;
    const int size = nc * nc;
    for (int entry = 0; entry < size; entry++) {
      double sum = 0;
      for (size_t i = entry; i < blocks.size(); i += size)
        sum += std::fabs(blocks[i]) * double(1024 + (uint32_t(i * i * 2654435761u) >> 20));
      int exponent;
      h = mix(h, quantise(128 * std::frexp(sum, &exponent)));
      h = mix(h, exponent);
    }
    return h;
  }

  // Whether the two differ by round-off alone.
  bool matches(const LocalMatrix& other, const Shape& shape, int nc) const {
    int different = 0;
    for (size_t i = 0; i < cells.size(); i++)
      different |= !(std::fabs(cells[i] - other.cells[i]) <= round_off * std::fabs(cells[i]));
    return !different && all_entries(shape, nc, [&](int slot, int f, int g, double size) {
      const size_t i = (size_t(slot) * nc + f) * nc + g;
      return std::fabs(blocks[i] - other.blocks[i]) <= round_off * size;
    });
  }

  bool symmetric(const Shape& shape, int nc) const {
    return all_entries(shape, nc, [&](int slot, int f, int g, double size) {
      const double mirrored = blocks[(size_t(shape.mirror[slot]) * nc + g) * nc + f];
      return std::fabs(blocks[(size_t(slot) * nc + f) * nc + g] - mirrored) <= 1e-14 * size;
    });
  }

  // The sum of the blocks in a node's row.
  void row_sum(const Shape& shape, int nc, int node, double* sum) const {
    std::fill_n(sum, nc * nc, 0.);
    for (int slot = shape.row_start[node]; slot < shape.row_start[node + 1]; slot++)
      for (int i = 0; i < nc * nc; i++) sum[i] += blocks[size_t(slot) * nc * nc + i];
  }

  // For each field, whether its constants lie in the kernel.
  std::vector<uint8_t> constant_kernel(const Shape& shape, int nc) const {
    std::vector<uint8_t> kernel(nc, true);
    std::vector<double> sum(nc * nc);
    for (int unknown : shape.fixed) kernel[unknown % nc] = false;
    for (int node = 0; node < shape.nodes; node++) {
      row_sum(shape, nc, node, sum.data());
      for (int i = 0; i < nc * nc; i++)
        if (std::fabs(sum[i]) > 1e-14 * std::fabs(blocks[size_t(shape.diagonal[node]) * nc * nc + i]))
          kernel[i % nc] = false;
    }
    return kernel;
  }

 private:
  // Coordinates are rounded relative to the domain, so cell matrices carry an error of eps / h.
  static constexpr double round_off = 2e-12;

  // Whether `test` holds for every entry, given the size of the entry and of its row's diagonal.
  template <class Test>
  bool all_entries(const Shape& shape, int nc, Test test) const {
    for (int node = 0; node < shape.nodes; node++) {
      bool passed = true;
      for (int f = 0; f < nc; f++)
        for (int g = 0; g < nc; g++) {
          auto size = [&](int slot) { return std::fabs(blocks[(size_t(slot) * nc + f) * nc + g]); };
          const double diagonal = size(shape.diagonal[node]);
          for (int slot = shape.row_start[node]; slot < shape.row_start[node + 1]; slot++)
            passed &= test(slot, f, g, diagonal + size(slot));
        }
      if (!passed) return false;
    }
    return true;
  }

  // Cramer's rule keeps the exact zero that an active control leaves in the adjoint's block.
  static bool invert(int n, double* A) {
    if (n != 2) return gauss_jordan(n, n, A);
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
    blocks.assign(shape.columns.size() * nc * nc, 0.);
    cells.resize(size_t(count) * cell_size(s));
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
      double* kept = cells.data() + size_t(cell) * cell_size(s);
      for (int d = 0; d < nd; d++) {
        for (int e = 0; e < nd; e++) kept[d * ne + e] = G[d * nd + e];
        for (int j = 0; j < m; j++) {
          double x = 0, y = 0;
          for (int e = 0; e < nd; e++) {
            x += G[d * nd + e] * E[own[e] * ne + at[j]];
            y += E[at[j] * ne + own[e]] * G[e * nd + d];
          }
          kept[d * ne + nd + j] = X[d * m + j] = x;
          kept[nd * ne + d * m + j] = y;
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
    for (size_t i = 0; i < blocks.size(); i++) zero_if_finite += 0 * blocks[i];
    return zero_if_finite != 0 ? not_finite : regular ? ok : singular_cell;
  }
};
