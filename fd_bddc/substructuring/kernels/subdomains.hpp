// All subdomains of one rank. They depend on no operator, so several operators may share them.
#pragma once
#include "direct/dense.hpp"
#include "numbering.hpp"

struct Subdomains {
  const bool alike;  // whether they may be translates of each other
  // The unknowns of a node, the discontinuous unknowns of a cell, and the most nodes of a cell.
  const int fields, own, cell_width;
  size_t interior_nodes = 0, interface_nodes = 0;  // in the vectors that list them in turn
  size_t work_size;
  std::vector<Subdomain> all;

  // `cells` lists the subdomains' cells in turn. Each one's part is put in its shape's order.
  Subdomains(const MeshArrays& mesh, In<int> first_cell, Out<int> cells, bool alike,
             Out<double, 2> centres)
      : alike(alike),
        fields(mesh.fixed.columns),
        own(mesh.cell_unknowns.columns),
        cell_width(mesh.cell_nodes.columns),
        work_size(mesh.fixed.size()),
        all(first_cell.size() - 1) {
    for (int unknown : mesh.cell_unknowns) work_size = std::max<size_t>(work_size, unknown + 1);
    std::vector<std::vector<int>> tables(threads::count);
    in_parallel(count(), [&](int i) {
      std::vector<int>& table = tables[threads::number];
      table.resize(mesh.fixed.rows, -1);
      Numbering(mesh, table.data(), &cells[first_cell[i]], first_cell[i + 1] - first_cell[i], alike,
                all[i]);
    });
    const std::vector<int> twins = find_twins(
        count(), [&](int i) { return all[i].shape->hash; },
        [&](int i, int j) { return *all[i].shape == *all[j].shape; });
    for (int i = 0; i < count(); i++) {
      Subdomain& s = all[i];
      s.shape = all[twins[i]].shape;
      s.first_interior = std::exchange(interior_nodes, interior_nodes + s.shape->interior);
      s.first_interface = std::exchange(interface_nodes, interface_nodes + s.shape->interface());
    }
    in_parallel(count(), [&](int i) {
      const size_t n = all[i].nodes.size(), dim = mesh.coordinates.columns;
      Scratch<double> x(n * dim);
      gather_rows(all[i].nodes.data(), n, dim, mesh.coordinates.data, x);
      for (size_t axis = 0; axis < dim; axis++) {
        double sum = 0;
        for (size_t a = 0; a < n; a++) sum += x[a * dim + axis];
        centres[i][axis] = n ? sum / n : 0;
      }
      if (twins[i] == i) all[i].shape->analyse(dim, x);
    });
  }

  int count() const { return all.size(); }
  const Shape& shape(int i) const { return *all[i].shape; }
};
