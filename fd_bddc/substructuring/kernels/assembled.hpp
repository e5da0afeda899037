// A subdomain's matrix, in memory of its own, and what is read off it. Twins share one.
#pragma once
#include "arena.hpp"
#include "assembler.hpp"

struct Assembled {
  LocalMatrix matrix;
  CellUnknowns cell_unknowns;
  std::vector<bool> constant_kernel;
  // For each interface node: its diagonal block, and the sum of the blocks in its row.
  std::vector<double> interface_diagonal, interface_row_sum;
  // Three sums of the magnitudes of blocks: of all diagonal ones, and of the two kinds above.
  std::vector<double> magnitudes;

  // Copies the assembler's last result.
  Assembled(const Assembler& assembler, Arena& arena)
      : matrix(assembler.matrix),
        cell_unknowns(assembler.cell_unknowns),
        constant_kernel(matrix.constant_kernel()),
        magnitudes(matrix.diagonal_size()) {
    describe_interface();
    const auto distinct = cell_unknowns.compress();
    // Room for a few more cell entries than there are gives a shape's matrices one size.
    storage = arena.take<double>(matrix.entries() +
                                 (distinct.size() + 5) / 6 * 6 * cell_unknowns.cells());
    double* next = std::copy_n(matrix.blocks, matrix.entries(), storage.get());
    matrix.blocks = storage.get();
    auto& entries = cell_unknowns.entries;
    for (const double* values : distinct) {
      std::replace(entries.begin(), entries.end(), values, const_cast<const double*>(next));
      next = std::copy_n(values, cell_unknowns.cells(), next);
    }
  }

  bool matches(const Assembler& assembler) const {
    return assembler.matrix.matches(matrix) && assembler.cell_unknowns.matches(cell_unknowns);
  }

 private:
  Arena::Block<double> storage;

  void describe_interface() {
    const Shape& shape = *matrix.shape;
    const size_t entries = matrix.block_size();
    interface_diagonal.resize(shape.interface() * entries);
    interface_row_sum.resize(shape.interface() * entries);
    magnitudes.resize(3 * entries);
    for (int node = shape.interior; node < shape.nodes; node++) {
      const size_t first = (node - shape.interior) * entries;
      std::copy_n(matrix.diagonal(node), entries, &interface_diagonal[first]);
      matrix.row_sum(node, &interface_row_sum[first]);
      for (size_t i = 0; i < entries; i++) {
        magnitudes[entries + i] += std::fabs(interface_diagonal[first + i]);
        magnitudes[2 * entries + i] += std::fabs(interface_row_sum[first + i]);
      }
    }
  }
};
