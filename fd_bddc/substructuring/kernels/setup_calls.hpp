// The calls of local_solvers.py that make the subdomains, their matrices and their factors.
#pragma once
#include <unordered_set>

#include "twins.hpp"

// Whether offsets start at zero, rise by at least `step`, and end at `total`.
inline bool are_offsets(In<int> offsets, int step, size_t total) {
  auto too_close = [=](int a, int b) { return b - a < step; };
  return offsets.size() && offsets[0] == 0 && size_t(offsets.end()[-1]) == total &&
         std::adjacent_find(offsets.begin(), offsets.end(), too_close) == offsets.end();
}

// The arrays are those of layout.py. `cells` lists the cells of the subdomains in turn.
std::unique_ptr<Subdomains> create(In<int, 2> cell_nodes, In<int, 2> cell_unknowns,
                                   In<int> position, In<double, 2> coordinates, In<bool, 2> fixed,
                                   In<bool> late, In<int> interface_index, In<int> node_class,
                                   In<int> first_primal, In<double, 2> weights, In<int> first_cell,
                                   Out<int> cells, bool alike) {
  const size_t nodes = coordinates.rows, fields = fixed.columns, own = cell_unknowns.columns;
  REQUIRE(1 <= coordinates.columns && coordinates.columns <= 3);
  REQUIRE(std::all_of(coordinates.begin(), coordinates.end(), [](double x) { return x - x == 0; }));
  REQUIRE(fields >= 1 && fixed.rows == nodes && late.size() == nodes &&
          interface_index.size() == nodes);
  REQUIRE(cell_nodes.within(alike || own ? 0 : -1, nodes) && cell_unknowns.rows == cell_nodes.rows);
  REQUIRE(cell_unknowns.within(nodes * fields, INT32_MAX));
  REQUIRE(position.size() == cell_nodes.columns * fields + own &&
          position.within(0, position.size()));
  REQUIRE(interface_index.within(-1, node_class.size()) && weights.rows == node_class.size());
  REQUIRE(node_class.within(0, int64_t(first_primal.size()) - 1));
  REQUIRE(are_offsets(first_cell, 1, cells.size()) && cells.within(0, cell_nodes.rows));
  const MeshArrays mesh{cell_nodes,      cell_unknowns, coordinates,  fixed,  late,
                        interface_index, node_class,    first_primal, weights};
  const ElementLayout layout{int(fields), int(own), {position.begin(), position.end()}};
  return std::make_unique<Subdomains>(mesh, layout, first_cell, cells, alike);
}
EXPORT(create)

// For each subdomain: how many nodes, interface nodes and constraints it has, and its centre.
void measure_subdomains(Subdomains& self, Out<int, 2> sizes, Out<double, 2> centres) {
  REQUIRE(sizes.rows == 3 && sizes.columns == self.all.size());
  REQUIRE(centres.rows == self.all.size() && centres.columns == self.dim);
  for (size_t i = 0; i < self.all.size(); i++) {
    const Subdomain& s = self.all[i];
    sizes[0][i] = s.shape->nodes;
    sizes[1][i] = s.shape->interface();
    sizes[2][i] = s.primal.size();
    std::copy_n(s.centre, self.dim, centres[i]);
  }
}
EXPORT(measure_subdomains)

// The rank's numbers of the subdomains' interior nodes, interface nodes and constraints.
void list_numbers(Subdomains& self, Out<int> interior, Out<int> interface, Out<int> primal) {
  const size_t fields = self.layout.fields;
  REQUIRE(interior.size() * fields == self.interior_size);
  REQUIRE(interface.size() * fields == self.interface_size);
  REQUIRE(primal.size() * fields == self.primal_size);
  for (auto& s : self.all) {
    const auto first_shared = s.nodes.begin() + s.shape->interior;
    std::copy(s.nodes.begin(), first_shared, interior.data + s.interior_offset / fields);
    std::copy(first_shared, s.nodes.end(), interface.data + s.interface_offset / fields);
    std::copy(s.primal.begin(), s.primal.end(), primal.data + s.primal_offset / fields);
  }
}
EXPORT(list_numbers)

// See `find_twins`. `first_cell` and `cells` are what `create` left.
void label_twins(Subdomains& self, In<int> first_cell, In<int> cells, In<int, 2> cell_nodes,
                 In<double, 2> values, bool relative, Out<int> labels) {
  REQUIRE(labels.size() == self.all.size() && first_cell.size() == self.all.size() + 1);
  REQUIRE(are_offsets(first_cell, 1, cells.size()) && cells.within(0, cell_nodes.rows));
  REQUIRE(cell_nodes.columns >= 1 && cell_nodes.within(INT32_MIN, values.rows));
  for (size_t i = 0; i < self.all.size(); i++)
    REQUIRE(first_cell[i + 1] - first_cell[i] == self.all[i].shape->cells.count());
  const Input input{cell_nodes.data, values.data, int(cell_nodes.columns), int(values.columns),
                    relative};
  find_twins(self, first_cell.data, cells.data, input, labels.data);
}
EXPORT(label_twins)

// `elements` begins with the element matrices of the subdomains `which` in turn, and is cleared.
void assemble(Subdomains& self, In<int> which, Out<double> elements, Out<int> status) {
  REQUIRE(which.within(0, self.all.size()) && status.size() == self.all.size());
  size_t used = 0;
  for (int i : which) {
    const size_t entries = self.element_entries(self.all[i]);
    REQUIRE(used + entries <= elements.size());
    status[i] = self.assemble(self.all[i], elements.data + used);
    used += entries;
  }
}
EXPORT(assemble)

// Give each subdomain the matrix of its twin.
void adopt_matrices(Subdomains& self, In<int> twins) {
  REQUIRE(twins.size() == self.all.size() && twins.within(0, self.all.size()));
  for (size_t i = 0; i < twins.size(); i++)
    if (twins[i] != int(i)) self.replace_matrix(self.all[i], self.all[twins[i]].assembled);
}
EXPORT(adopt_matrices)

inline bool is_assembled(const Subdomains& self) {
  return std::all_of(self.all.begin(), self.all.end(), [](auto& s) { return bool(s.assembled); });
}

// For each subdomain, the fields whose constants its matrix annihilates.
// `magnitudes` receives the sum of all `Assembled::magnitudes`. Returns how many are distinct.
int describe_matrices(Subdomains& self, Out<bool, 2> constant_kernel, Out<double> magnitudes) {
  const size_t fields = self.layout.fields;
  REQUIRE(is_assembled(self) && magnitudes.size() == 3 * fields * fields);
  REQUIRE(constant_kernel.size() == self.all.size() * fields);
  std::fill(magnitudes.begin(), magnitudes.end(), 0.);
  std::unordered_set<const Assembled*> distinct;
  for (size_t i = 0; i < self.all.size(); i++) {
    const Assembled& assembled = *self.all[i].assembled;
    std::copy_n(assembled.constant_kernel.begin(), fields, constant_kernel.data + i * fields);
    for (size_t j = 0; j < magnitudes.size(); j++) magnitudes[j] += assembled.magnitudes[j];
    distinct.insert(&assembled);
  }
  return distinct.size();
}
EXPORT(describe_matrices)

// For each item of a broken primal vector, the size of the entries from which its coarse ones were
// made: the magnitudes of its nodes' diagonal blocks, summed with those of its weights.
void constraint_sizes(Subdomains& self, Out<double> sizes) {
  const size_t fields = self.layout.fields, entries = fields * fields;
  REQUIRE(is_assembled(self) && sizes.size() == self.primal_size * fields);
  std::fill(sizes.begin(), sizes.end(), 0.);
  double* size = sizes.data;
  for (auto& s : self.all)
    for (const Constraint& constraint : s.shape->constraints) {
      for (size_t a = 0; a < constraint.nodes.size(); a++) {
        const double* block = &s.assembled->interface_diagonal[constraint.nodes[a] * entries];
        for (size_t i = 0; i < entries; i++) size[i] += std::fabs(constraint.weights[a] * block[i]);
      }
      size += entries;
    }
}
EXPORT(constraint_sizes)

// For each node of a broken vector, in one entry of the nodal blocks: the diagonal and the row sum.
void interface_rows(Subdomains& self, int entry, Out<double> diagonal, Out<double> row_sum) {
  const int fields = self.layout.fields, entries = fields * fields;
  REQUIRE(is_assembled(self) && 0 <= entry && entry < entries);
  REQUIRE(diagonal.size() * fields == self.interface_size && row_sum.size() == diagonal.size());
  size_t node = 0;
  for (auto& s : self.all)
    for (size_t i = entry; i < s.assembled->interface_diagonal.size(); i += entries, node++) {
      diagonal[node] = s.assembled->interface_diagonal[i];
      row_sum[node] = s.assembled->interface_row_sum[i];
    }
}
EXPORT(interface_rows)

// Read the matrices as optimality systems whose state equation comes first, or second. For each
// subdomain, give the sizes `misfit` and `control` of `Coupling`, or NaN if it is not of that form.
void measure_coupling(Subdomains& self, bool state_equation_first, Out<double, 2> sizes) {
  const int half = self.layout.fields / 2;
  REQUIRE(is_assembled(self) && self.layout.fields == 2 * half);
  REQUIRE(sizes.rows == 2 && sizes.columns == self.all.size());
  self.set_split(state_equation_first ? Split{half, 0, half} : Split{half, half, 0});
  for (size_t i = 0; i < self.all.size(); i++) {
    const Coupling& coupling = self.coupling(self.all[i]);
    sizes[0][i] = coupling.adjoint_scale ? coupling.misfit : NAN;
    sizes[1][i] = coupling.adjoint_scale ? coupling.control : NAN;
  }
}
EXPORT(measure_coupling)

// Factorise the subdomains, decoupled where `decoupled` asks for it. It is cleared where that
// failed. Each is given its status, whether it needed real pivoting, the number of its factors
// among the distinct ones, and its local coarse matrix with whether that is symmetric. Returns how
// many factorisations there have been so far, of whole matrices and of state operators.
std::vector<int> factorise(Subdomains& self, Out<bool> decoupled, Out<int> status,
                           Out<bool> pivoted, Out<int> group, Out<bool> symmetric,
                           Out<double> coarse_matrices) {
  const size_t count = self.all.size();
  REQUIRE(decoupled.size() == count && status.size() == count && pivoted.size() == count);
  REQUIRE(is_assembled(self) && group.size() == count && symmetric.size() == count);
  REQUIRE(self.split.half || std::count(decoupled.begin(), decoupled.end(), true) == 0);
  self.factorise(decoupled.data);

  std::map<const void*, int> groups;
  size_t used = 0;
  for (size_t i = 0; i < count; i++) {
    const Subdomain& s = self.all[i];
    decoupled[i] = !s.exact;
    status[i] = s.exact ? s.exact->status : ok;
    symmetric[i] = s.exact ? s.exact->symmetric : s.decoupled->is_symmetric(self.split);
    pivoted[i] = s.exact && s.exact->pivoted;
    group[i] = groups.try_emplace(s.factors(), groups.size()).first->second;
    const size_t primal = s.primal.size() * self.layout.fields;
    REQUIRE(used + primal * primal <= coarse_matrices.size());
    double* coarse = coarse_matrices.data + used;
    if (s.exact) std::copy_n(s.exact->factors->coarse.begin(), primal * primal, coarse);
    else s.decoupled->write_coarse(self.split, coarse);
    used += primal * primal;
  }
  return {self.exact_factorisations, self.state_factorisations};
}
EXPORT(factorise)
