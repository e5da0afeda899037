// Numbers the nodes and cells of one subdomain after another, and finds its Shape.
#pragma once
#include <tuple>

#include "shape.hpp"

// The rank's mesh and interface, as the classes of layout.py describe them.
struct MeshArrays {
  In<int, 2> cell_nodes;  // padded with -1 where cells differ in size
  In<int, 2> cell_unknowns;
  In<double, 2> coordinates;
  In<bool, 2> fixed;
  In<bool> late;
  In<int> interface_index;  // for each node, or -1
  In<int> node_class, first_primal;
  In<double, 2> weights;
};

// How a subdomain's local numbers relate to those of the rank.
struct Numbers {
  std::vector<int> nodes, classes, primal;
  std::vector<int> own;    // where the discontinuous unknowns stand in the rank's vector
  std::vector<int> order;  // see Assembler::assemble; empty if each cell keeps its order
  uint64_t order_hash = 0;
};

class Numbering {
  const MeshArrays& mesh;
  const int dim;
  std::vector<int> local;        // for each node of the rank, its number in this subdomain or -1
  std::vector<int> local_class;  // the same for each class
  std::vector<int> interface_nodes;

  // The nodes of some cells, those of the interface last.
  void collect_nodes(const int* cells, int count) {
    interface_nodes.clear();
    for (int c = 0; c < count; c++)
      for (size_t a = 0; a < mesh.cell_nodes.columns; a++) {
        const int node = mesh.cell_nodes[cells[c]][a];
        if (node < 0 || local[node] >= 0) continue;
        local[node] = 0;
        (mesh.interface_index[node] < 0 ? numbers.nodes : interface_nodes).push_back(node);
      }
    shape.interior = numbers.nodes.size();
    numbers.nodes.insert(numbers.nodes.end(), interface_nodes.begin(), interface_nodes.end());
    numbers.nodes.shrink_to_fit();
    shape.nodes = numbers.nodes.size();
  }

  // Sort both kinds of node by their place in the bounding box, so that translates agree.
  void sort_nodes() {
    Keyed keys(shape.nodes);
    for (int a = 0; a < shape.nodes; a++) keys[a] = {a >= shape.interior, numbers.nodes[a]};
    for (int axis = 0; axis < dim; axis++) {
      double low = INFINITY, high = -INFINITY;
      for (int node : numbers.nodes) {
        low = std::min(low, mesh.coordinates[node][axis]);
        high = std::max(high, mesh.coordinates[node][axis]);
      }
      const double scale = high > low ? 1 / (high - low) : 0;
      for (auto& [key, node] : keys)
        key = key << 20 | quantise((mesh.coordinates[node][axis] - low) * scale);
    }
    bucket_sort(keys, 20 * dim - 7, 256);
    for (int a = 0; a < shape.nodes; a++) numbers.nodes[a] = keys[a].second;
  }

  void list_cells(const int* cells, int count) {
    shape.cells.start.reserve(count + 1);
    shape.cells.nodes.reserve(count * mesh.cell_nodes.columns);
    for (int c = 0; c < count; c++) {
      for (size_t a = 0; a < mesh.cell_nodes.columns; a++)
        if (const int node = mesh.cell_nodes[cells[c]][a]; node >= 0)
          shape.cells.nodes.push_back(local[node]);
      shape.cells.start.push_back(shape.cells.nodes.size());
    }
  }

  // `list_cells`, but with each cell's nodes sorted, and then the cells sorted by their nodes.
  template <int NN>
  void list_cells_sorted(int* cells, int count) {
    const int nn = NN ? NN : mesh.cell_nodes.columns;
    std::vector<std::pair<int, int>> sorted(size_t(count) * nn);
    const std::vector<int> original(cells, cells + count);
    Keyed keys(count);
    for (int c = 0; c < count; c++) {
      int nodes[nn];
      for (int a = 0; a < nn; a++) nodes[a] = local[mesh.cell_nodes[cells[c]][a]];
      uint32_t key = 0;
      for (int a = 0; a < nn; a++) {
        int rank = 0;
        for (int b = 0; b < nn; b++) rank += nodes[b] < nodes[a] + (b < a);
        sorted[c * nn + rank] = {nodes[a], a};
        key += mix(1, nodes[a]);
      }
      keys[c] = {uint64_t(sorted[c * nn].first) << 32 | key, c};
    }
    bucket_sort(keys, 32, shape.nodes);
    numbers.order.resize(sorted.size());
    shape.cells.nodes.resize(sorted.size());
    shape.cells.start.resize(count + 1);
    for (int i = 0; i < count; i++) {
      const int c = keys[i].second;
      cells[i] = original[c];
      shape.cells.start[i + 1] = (i + 1) * nn;
      for (int a = 0; a < nn; a++)
        std::tie(shape.cells.nodes[i * nn + a], numbers.order[i * nn + a]) = sorted[c * nn + a];
    }
    numbers.order_hash = hash_of(numbers.order);
  }

  // The place on the rank's interface of a node that is counted along the subdomain's.
  int on_interface(int a) const { return mesh.interface_index[numbers.nodes[shape.interior + a]]; }

  void find_classes() {
    auto class_of = [&](int a) { return mesh.node_class[on_interface(a)]; };
    std::vector<int> next;
    for (int a = 0; a < shape.interface(); a++) {
      if (local_class[class_of(a)] < 0) {
        local_class[class_of(a)] = next.size();
        numbers.classes.push_back(class_of(a));
        next.push_back(0);
      }
      next[local_class[class_of(a)]]++;
    }
    for (int& size : next) shape.classes.start.push_back(shape.classes.start.back() + size);
    next = shape.classes.start;
    shape.classes.nodes.resize(shape.interface());
    for (int a = 0; a < shape.interface(); a++)
      shape.classes.nodes[next[local_class[class_of(a)]]++] = a;
    for (int number : numbers.classes) local_class[number] = -1;
  }

  void find_constraints() {
    for (int c = 0; c < shape.classes.count(); c++) {
      const int *primal = &mesh.first_primal[numbers.classes[c]], count = primal[1] - primal[0];
      REQUIRE(0 <= count && size_t(count) <= mesh.weights.columns);
      const int* nodes = &shape.classes.nodes[shape.classes.start[c]];
      for (int j = 0; j < count; j++) {
        numbers.primal.push_back(primal[0] + j);
        Constraint& constraint = shape.constraints.emplace_back();
        constraint.nodes.assign(nodes, nodes + shape.classes.size(c));
        constraint.weights.reserve(constraint.nodes.size());
        for (int a : constraint.nodes)
          constraint.weights.push_back(mesh.weights[on_interface(a)][j]);
      }
    }
  }

 public:
  // The results of `run`, which the caller may move away.
  Numbers numbers;
  Shape shape;
  std::vector<double> coordinates;

  explicit Numbering(const MeshArrays& mesh)
      : mesh(mesh),
        dim(mesh.coordinates.columns),
        local(mesh.coordinates.rows, -1),
        local_class(mesh.first_primal.size(), -1) {}

  // With `canonical`, translates get equal shapes, and `cells` is put in the shape's order.
  void run(int* cells, int count, bool canonical) {
    numbers = {};
    shape = {};
    collect_nodes(cells, count);
    if (canonical) sort_nodes();
    coordinates.resize(size_t(shape.nodes) * dim);
    shape.late.resize(shape.nodes);
    const int fields = mesh.fixed.columns;
    for (int a = 0; a < shape.nodes; a++) {
      const int node = numbers.nodes[a];
      local[node] = a;
      shape.late[a] = mesh.late[node];
      for (int axis = 0; axis < dim; axis++)
        coordinates[a * dim + axis] = mesh.coordinates[node][axis];
      for (int f = 0; f < fields; f++)
        if (mesh.fixed[node][f]) shape.fixed.push_back(a * fields + f);
    }

    if (!canonical) list_cells(cells, count);
    else if (mesh.cell_nodes.columns == 3) list_cells_sorted<3>(cells, count);
    else list_cells_sorted<0>(cells, count);
    numbers.own.reserve(mesh.cell_unknowns.columns * count);
    for (size_t d = 0; d < mesh.cell_unknowns.columns; d++)
      for (int c = 0; c < count; c++) numbers.own.push_back(mesh.cell_unknowns[cells[c]][d]);
    find_classes();
    find_constraints();
    for (int node : numbers.nodes) local[node] = -1;
  }
};
