// Numbers the nodes and cells of one subdomain after another, and finds what defines its Shape.
#pragma once
#include "binding.hpp"
#include "keys.hpp"
#include "shape.hpp"

// The rank's mesh and interface, as the classes of layout.py describe them.
struct MeshArrays {
  In<int, 2> cell_nodes;  // padded with -1 where cells differ in size
  In<int, 2> cell_unknowns;
  In<double, 2> coordinates;
  In<bool, 2> fixed;
  In<bool> late;
  In<int> interface_index;  // for each node, or -1
};

// How a subdomain's local numbers relate to those of the rank.
struct Subdomain {
  std::shared_ptr<Shape> shape;
  std::vector<int> nodes;
  std::vector<int> own;  // where the discontinuous unknowns stand in the rank's vector
  // For each node of each cell in the shape's order, its place in that cell's element matrix. Empty
  // if the shape keeps the mesh's order.
  Packed order;
  uint64_t order_hash = 0;
  // Where its nodes begin in the vectors that list the subdomains in turn.
  size_t first_interior = 0, first_interface = 0;
};

class Numbering {
  const MeshArrays& mesh;
  int* const local;  // for each node of the rank, its number in this subdomain or -1
  int* const cells;
  const int count, width;
  Subdomain& s;
  Shape& shape;

  // List the subdomain's nodes in `s.nodes`: the interior ones, and then those of the interface.
  void collect_nodes() {
    Scratch<int> found(size_t(count) * width + 1);
    int n = 0;
    for (int c = 0; c < count; c++) {
      const int* nodes = mesh.cell_nodes[cells[c]];
      for (int a = 0; a < width; a++)
        if (const int node = found[n] = nodes[a]; node >= 0) n -= std::exchange(local[node], 0);
    }
    for (int a = 0; a < n; a++) shape.interior += mesh.interface_index[found[a]] < 0;
    s.nodes.resize(shape.nodes = n);
    int next[2] = {0, shape.interior};
    for (int a = 0; a < n; a++) s.nodes[next[mesh.interface_index[found[a]] >= 0]++] = found[a];
  }

  // Sort the interior nodes, and the interface nodes, by their places in the bounding box.
  // Subdomains that are translates of each other are then numbered alike.
  void sort_nodes() {
    const int dim = mesh.coordinates.columns;
    Scratch<Keyed> keys(shape.nodes);
    for (int a = 0; a < shape.nodes; a++) keys[a] = {a >= shape.interior, s.nodes[a]};
    for (int axis = 0; axis < dim; axis++) {
      double low = INFINITY, high = -INFINITY;
      for (int node : s.nodes) {
        low = std::min(low, mesh.coordinates[node][axis]);
        high = std::max(high, mesh.coordinates[node][axis]);
      }
      const double scale = high > low ? 1 / (high - low) : 0;
      for (int a = 0; a < shape.nodes; a++)
        keys[a].key =
            keys[a].key << 20 | quantise((mesh.coordinates[s.nodes[a]][axis] - low) * scale);
    }
    bucket_sort(keys, shape.nodes, 20 * dim - 7, 256);
    for (int a = 0; a < shape.nodes; a++) s.nodes[a] = keys[a].item;
  }

  // Sort each cell's nodes, and then the cells by their nodes.
  void sort_cells(int* listed) {
    const size_t total = size_t(count) * width;
    Scratch<int> sorted(total), places(total), order(total), original(count);
    Scratch<Keyed> keys(count);
    for (int c = 0; c < count; c++) {
      const int* nodes = listed + c * width;
      uint32_t key = 0;
      for (int a = 0; a < width; a++) {
        int rank = c * width;
        for (int b = 0; b < width; b++) rank += nodes[b] < nodes[a] + (b < a);
        sorted[rank] = nodes[a];
        places[rank] = a;
        key += mix(1, nodes[a]);
      }
      keys[c] = {uint64_t(sorted[c * width]) << 32 | key, c};
      original[c] = cells[c];
    }
    bucket_sort(keys, count, 32, shape.nodes);
    for (int i = 0; i < count; i++) {
      const int c = keys[i].item;
      cells[i] = original[c];
      for (int a = 0; a < width; a++) {
        listed[i * width + a] = sorted[c * width + a];
        order[i * width + a] = places[c * width + a];
      }
    }
    s.order = Packed(order, total);
    s.order_hash = hash_of(order, total);
    shape.hash = mix(hash_of(listed, total), hash_of(shape.fixed.data(), shape.fixed.size())) | 1;
  }

  void list_cells(bool canonical) {
    Scratch<int> listed(size_t(count) * width), sizes(count);
    int* next = listed;
    for (int c = 0; c < count; c++) {
      const int *nodes = mesh.cell_nodes[cells[c]], *first = next;
      for (int a = 0; a < width; a++)
        if (nodes[a] >= 0) *next++ = local[nodes[a]];
      sizes[c] = next - first;
    }
    if (canonical) sort_cells(listed);
    shape.cell_nodes = Packed(listed, next - listed);
    shape.cell_sizes = Packed(sizes, count);
  }

 public:
  // With `canonical`, translates get equal shapes, and `cells` is put in the shape's order.
  Numbering(const MeshArrays& mesh, int* local, int* cells, int count, bool canonical, Subdomain& s)
      : mesh(mesh),
        local(local),
        cells(cells),
        count(count),
        width(mesh.cell_nodes.columns),
        s(s),
        shape(*(s.shape = std::make_shared<Shape>())) {
    collect_nodes();
    if (canonical) sort_nodes();
    const int fields = shape.fields = mesh.fixed.columns;
    Scratch<int> late(shape.nodes);
    int late_count = 0;
    for (int a = 0; a < shape.nodes; a++) {
      const int node = s.nodes[a];
      local[node] = a;
      if (mesh.late[node]) late[late_count++] = a;
      for (int f = 0; f < fields; f++)
        if (mesh.fixed[node][f]) shape.fixed.push_back(a * fields + f);
    }
    shape.late = Packed(late, late_count);
    list_cells(canonical);
    s.own.resize(mesh.cell_unknowns.columns * count);
    for (size_t i = 0; i < s.own.size(); i++)
      s.own[i] = mesh.cell_unknowns[cells[i % count]][i / count];
    for (int node : s.nodes) local[node] = -1;
  }
};
