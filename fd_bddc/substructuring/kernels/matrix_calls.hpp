// The calls of local_matrices.py, which assemble the local matrices, describe them and apply them.
#pragma once
#include "matrices.hpp"

// `position` is that of an `ElementLayout`. With `declared`, it is for half of the fields.
std::unique_ptr<Matrices> create_matrices(Subdomains& subdomains, In<int> position, bool declared) {
  const int fields = subdomains.fields / (1 + declared);
  REQUIRE(!declared || (subdomains.fields % 2 == 0 && !subdomains.own));
  REQUIRE(int(position.size()) == subdomains.cell_width * fields + subdomains.own &&
          position.within(0, position.size()));
  return std::make_unique<Matrices>(
      subdomains, ElementLayout{fields, subdomains.own, {position.begin(), position.end()}});
}
EXPORT(create_matrices)

inline Part part_of(const Matrices& self, int part) {
  REQUIRE(self.is_declared() ? whole < part && part < part_count : part == whole);
  return Part(part);
}

// `elements` begins with the element matrices of the subdomains `which` in turn, and is cleared.
void assemble(Matrices& self, int part, In<int> which, Out<double> elements, Out<int> status) {
  REQUIRE(which.within(0, self.count()) && int(status.size()) == self.count());
  size_t used = 0;
  for (int i : which) {
    const size_t entries = self.layout.entries(self.subdomains.shape(i));
    REQUIRE(used + entries <= elements.size());
    status[i] = self.assemble(i, part_of(self, part), elements.data + used);
    used += entries;
  }
}
EXPORT(assemble)

// After `assemble`, give each subdomain the part of its twin.
void adopt_blocks(Matrices& self, int part, In<int> twins) {
  REQUIRE(int(twins.size()) == self.count() && twins.within(0, self.count()));
  self.share(part_of(self, part));
  for (int i = 0; i < self.count(); i++) {
    REQUIRE(&self.subdomains.shape(i) == &self.subdomains.shape(twins[i]));
    self.all[i].parts[part] = self.all[twins[i]].parts[part];
  }
}
EXPORT(adopt_blocks)

// For each subdomain, `null_constants` receives the fields whose constants are null vectors, and
// `diagonal_sizes` the summed magnitudes of its diagonal blocks. For each node of a broken vector,
// `diagonals` receives its diagonal block, and `row_sums` the sum of the blocks in its row. Returns
// how many matrices are distinct.
int describe_matrices(Matrices& self, Out<bool, 2> null_constants, Out<double> diagonal_sizes,
                      Out<double> diagonals, Out<double> row_sums) {
  const size_t fields = self.subdomains.fields, n = fields * fields, count = self.count();
  REQUIRE(self.is_assembled() && null_constants.rows == count && null_constants.columns == fields);
  REQUIRE(diagonal_sizes.size() == count * n && diagonals.size() == row_sums.size() &&
          diagonals.size() == self.subdomains.interface_nodes * n);
  in_parallel(count, 16, [&](size_t first, size_t last) {
    for (size_t i = first; i < last; i++) {
      const Shape& shape = self.subdomains.shape(i);
      const size_t start = self.subdomains.all[i].first_interface * n;
      std::fill_n(null_constants[i], fields, true);
      for (int unknown : shape.fixed) null_constants[i][unknown % fields] = false;
      clear(&diagonal_sizes[i * n], n);
      clear(diagonals.data + start, shape.interface() * n);
      clear(row_sums.data + start, shape.interface() * n);
      self.all[i].for_terms([&](const Term& term) {
        const Block& block = term.block;
        for (int g = 0; g < block.fields; g++)
          null_constants[i][term.column + g] &= term.sums().annihilates[g];
        term.add(block.diagonal_size.data(), term.transposed, &diagonal_sizes[i * n]);
        for (int a = 0; a < shape.interface(); a++) {
          term.add(block.diagonal(shape.interior + a), term.transposed, &diagonals[start + a * n]);
          term.add(&term.sums().interface[a * block.diagonal_size.size()], false,
                   &row_sums[start + a * n]);
        }
      });
    }
  });
  int distinct = 0, i = 0;
  for (int twin : self.twins()) distinct += twin == i++;
  return distinct;
}
EXPORT(describe_matrices)

// Read the matrices as optimality systems, whose state equation comes first or second. The two rows
// of `sizes` receive each subdomain's `misfit_size` and `control_size`, or NaN if its matrix is not
// of that form.
void measure_coupling(Matrices& self, bool state_equation_first, Out<double, 2> sizes) {
  REQUIRE(self.is_assembled() && self.subdomains.fields % 2 == 0);
  REQUIRE(sizes.rows == 2 && int(sizes.columns) == self.count());
  self.measure_coupling(state_equation_first);
  for (int i = 0; i < self.count(); i++) {
    const Coupling& coupling = self.couplings[i];
    sizes[0][i] = coupling.adjoint_scale ? coupling.misfit_size : NAN;
    sizes[1][i] = coupling.adjoint_scale ? coupling.control_size : NAN;
  }
}
EXPORT(measure_coupling)

// Multiply each subdomain's part of (x, broken) by its matrix K_i, or by |K_i|, into (y, broken).
// The vectors and `scales` are as in solve_calls.hpp. Fixed rows and columns count as zero.
void multiply_locally(Matrices& self, bool transpose, bool absolute, In<double> scales,
                      In<double> x, Out<double> y, Out<double> broken) {
  const Subdomains& subdomains = self.subdomains;
  const size_t fields = subdomains.fields;
  REQUIRE(x.size() == subdomains.interior_nodes * fields && y.size() == x.size());
  REQUIRE(broken.size() == subdomains.interface_nodes * fields && scales.size() == fields);
  REQUIRE(self.is_assembled());
  in_parallel(self.count(), 4, [&](size_t first, size_t last) {
    for (size_t i = first; i < last; i++) {
      const Subdomain& s = subdomains.all[i];
      const size_t inside = s.shape->interior * fields, n = s.shape->nodes * fields;
      double* trace = broken.data + s.first_interface * fields;
      Scratch<double> from(n), to(n);
      scale_columns(s.shape->interior, fields, scales.data, x.data + s.first_interior * fields,
                    from);
      copy_entries(n - inside, trace, from + inside);
      self.all[i].multiply(from, to, transpose, absolute);
      scale_columns(s.shape->interior, fields, scales.data, to, y.data + s.first_interior * fields);
      copy_entries(n - inside, to + inside, trace);
    }
  });
}
EXPORT(multiply_locally)

// With `condense`, move the right-hand side of a work vector's discontinuous unknowns to the
// continuous ones. Otherwise replace it by their solution.
void eliminate_cells(Matrices& self, bool condense, bool transpose, Out<double> work) {
  const Subdomains& subdomains = self.subdomains;
  REQUIRE(work.size() >= subdomains.work_size && subdomains.own && self.is_assembled());
  for (int i = 0; i < self.count(); i++) {
    const Subdomain& s = subdomains.all[i];
    const CellUnknowns& cells = self.all[i].parts[whole]->cell_unknowns;
    Scratch<double> nodal(s.nodes.size() * subdomains.fields);
    Scratch<double> own(s.own.size()), found(s.own.size());
    gather_rows(s.own.data(), s.own.size(), 1, work.data, own);
    gather_rows(s.nodes.data(), s.nodes.size(), subdomains.fields, work.data, nodal);
    if (condense) {
      cells.condense(own, nodal, transpose);
      scatter_rows(s.nodes.data(), s.nodes.size(), subdomains.fields, nodal, work.data);
    } else {
      cells.extend(own, nodal, found, transpose);
      scatter_rows(s.own.data(), s.own.size(), 1, found, work.data);
    }
  }
}
EXPORT(eliminate_cells)
