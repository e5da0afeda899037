// The calls of subdomain_shapes.py, which number the subdomains.
#pragma once
#include "twins.hpp"

// Whether offsets start at zero, rise by at least `step`, and end at `total`.
NOINLINE inline bool are_offsets(In<int> offsets, int step, size_t total) {
  for (size_t i = 1; i < offsets.size(); i++)
    if (offsets[i] - offsets[i - 1] < step) return false;
  return offsets.size() && offsets[0] == 0 && size_t(offsets.end()[-1]) == total;
}

// The arrays are those of layout.py. `cells` lists the cells of the subdomains in turn.
std::unique_ptr<Subdomains> create_subdomains(In<int, 2> cell_nodes, In<int, 2> cell_unknowns,
                                              In<double, 2> coordinates, In<bool, 2> fixed,
                                              In<bool> late, In<int> interface_index,
                                              In<int> first_cell, Out<int> cells, bool alike,
                                              Out<double, 2> centres) {
  const size_t nodes = coordinates.rows;
  REQUIRE(1 <= coordinates.columns && coordinates.columns <= 3);
  for (double x : coordinates) REQUIRE(x - x == 0);
  REQUIRE(fixed.columns >= 1 && fixed.rows == nodes && late.size() == nodes &&
          interface_index.size() == nodes);
  REQUIRE(cell_nodes.within(alike || cell_unknowns.columns ? 0 : -1, nodes));
  REQUIRE(cell_unknowns.rows == cell_nodes.rows && cell_unknowns.within(fixed.size(), INT32_MAX));
  REQUIRE(are_offsets(first_cell, 1, cells.size()) && cells.within(0, cell_nodes.rows));
  REQUIRE(centres.rows + 1 == first_cell.size() && centres.columns == coordinates.columns);
  const MeshArrays mesh{cell_nodes, cell_unknowns, coordinates, fixed, late, interface_index};
  return std::make_unique<Subdomains>(mesh, first_cell, cells, alike, centres);
}
EXPORT(create_subdomains)

// The interior nodes of the subdomains in turn, or their interface nodes, by their numbers on the
// rank. `sizes` receives how many each subdomain has.
std::vector<int> list_nodes(Subdomains& self, bool on_interface, Out<int> sizes) {
  REQUIRE(int(sizes.size()) == self.count());
  std::vector<int> listed(on_interface ? self.interface_nodes : self.interior_nodes);
  int* next = listed.data();
  for (int i = 0; i < self.count(); i++) {
    const Shape& shape = self.shape(i);
    sizes[i] = on_interface ? shape.interface() : shape.interior;
    next = std::copy_n(self.all[i].nodes.data() + on_interface * shape.interior, sizes[i], next);
  }
  return listed;
}
EXPORT(list_nodes)

// See `twins_by_input`. `first_cell` and `cells` are what `create_subdomains` left.
std::vector<int> label_twins(Subdomains& self, In<int> first_cell, In<int> cells,
                             In<int, 2> cell_nodes, In<double, 2> values, bool relative) {
  REQUIRE(first_cell.size() == self.all.size() + 1);
  REQUIRE(are_offsets(first_cell, 1, cells.size()) && cells.within(0, cell_nodes.rows));
  REQUIRE(cell_nodes.columns >= 1 && cell_nodes.within(INT32_MIN, values.rows));
  for (int i = 0; i < self.count(); i++)
    REQUIRE(first_cell[i + 1] - first_cell[i] == self.shape(i).cells());
  return twins_by_input(self, first_cell.data, cells.data, {cell_nodes, values, relative});
}
EXPORT(label_twins)
