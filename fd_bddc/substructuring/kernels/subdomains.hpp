// All subdomains of one rank, and which of them share a Shape or Factors.
#pragma once
#include <memory>
#include <tuple>
#include <unordered_map>

#include "dissection.hpp"
#include "factors.hpp"

// The rank's mesh and interface, as the arrays of `LocalSolvers` describe them.
struct MeshArrays {
  const int *cell_nodes, *cell_unknowns;
  const double* coordinates;
  const uint8_t* fixed;
  const int *interface_index, *node_class, *first_primal;
  const double* weights;  // `max_constraints` for each interface node
  int max_constraints;
};

struct Subdomain {
  const Shape* shape;
  std::vector<int> nodes;   // the rank's number for each local node
  std::vector<int> own;     // where each cell's discontinuous unknowns stand in the rank's vector
  std::vector<int> primal;  // the rank's number for each primal constraint
  std::vector<uint8_t> order;              // see Assembler::assemble
  size_t interface_offset, primal_offset;  // in the broken vectors, which list subdomains in turn
  std::shared_ptr<const Factors> factors;
  uint64_t order_hash, hash = 0;  // of the order, and of the matrix
  double centre[3];
};

class Subdomains {
  std::unordered_multimap<uint64_t, Shape> shapes;
  std::unordered_multimap<uint64_t, std::weak_ptr<const Factors>> factorised;
  std::vector<int> position;
  Assembler assembler;
  Arena arena;

  // Number the nodes by their place in the subdomain's bounding box, the interface last.
  // `local` holds -1 for every node of the rank, and is given the local numbers.
  std::vector<double> number_nodes(Subdomain& s, const MeshArrays& mesh, const int* cells,
                                   int count, std::vector<int>& local) const {
    const int dim = sizes.dim;
    Keyed keys;
    keys.reserve(count);
    double low[] = {INFINITY, INFINITY, INFINITY}, high[] = {-INFINITY, -INFINITY, -INFINITY};
    auto x = [&](int node, int axis) { return mesh.coordinates[size_t(node) * dim + axis]; };
    for (int c = 0; c < count; c++)
      for (int a = 0; a < sizes.nn; a++) {
        const int node = mesh.cell_nodes[size_t(cells[c]) * sizes.nn + a];
        if (local[node] >= 0) continue;
        local[node] = 0;
        keys.emplace_back(mesh.interface_index[node] >= 0, node);
        for (int axis = 0; axis < dim; axis++)
          low[axis] = std::min(low[axis], x(node, axis)),
          high[axis] = std::max(high[axis], x(node, axis));
      }
    for (int axis = 0; axis < dim; axis++) s.centre[axis] = (low[axis] + high[axis]) / 2;
    for (auto& [key, node] : keys)
      for (int axis = 0; axis < dim; axis++)
        key = key << 20 | (high[axis] > low[axis]
                               ? quantise((x(node, axis) - low[axis]) / (high[axis] - low[axis]))
                               : 0);
    bucket_sort(keys, 20 * dim - 7, 256);
    std::vector<double> coordinates;
    coordinates.reserve(keys.size() * dim);
    s.nodes.reserve(keys.size());
    for (auto [key, node] : keys) {
      local[node] = s.nodes.size();
      s.nodes.push_back(node);
      for (int axis = 0; axis < dim; axis++) coordinates.push_back(x(node, axis));
    }
    return coordinates;
  }

  // Sort each cell's nodes, and then the cells by their nodes.
  template <int NN>
  void number_cells(Subdomain& s, Shape& shape, const MeshArrays& mesh, int* cells, int count,
                    const std::vector<int>& local) const {
    const int nn = NN ? NN : sizes.nn;
    std::vector<std::pair<int, int>> sorted(size_t(count) * nn);
    const std::vector<int> original(cells, cells + count);
    Keyed keys(count);
    for (int c = 0; c < count; c++) {
      const int* nodes = mesh.cell_nodes + size_t(cells[c]) * nn;
      int numbers[nn];
      for (int a = 0; a < nn; a++) numbers[a] = local[nodes[a]];
      uint32_t key = 0;
      for (int a = 0; a < nn; a++) {
        int rank = 0;
        for (int b = 0; b < nn; b++) rank += numbers[b] < numbers[a] + (b < a);
        sorted[c * nn + rank] = {numbers[a], a};
        key += mix(1, numbers[a]);
      }
      keys[c] = {uint64_t(sorted[c * nn].first) << 32 | key, c};
    }
    bucket_sort(keys, 32, s.nodes.size());
    s.order.resize(sorted.size());
    s.own.resize(size_t(count) * sizes.nd);
    shape.cell_nodes.resize(sorted.size());
    for (int i = 0; i < count; i++) {
      const int c = keys[i].second;
      const size_t cell = cells[i] = original[c];
      for (int a = 0; a < nn; a++)
        std::tie(shape.cell_nodes[i * nn + a], s.order[i * nn + a]) = sorted[c * nn + a];
      for (int d = 0; d < sizes.nd; d++)
        s.own[size_t(d) * count + i] = mesh.cell_unknowns[cell * sizes.nd + d];
    }
    s.order_hash = hash_of(s.order);
  }

  void find_constraints(Subdomain& s, Shape& shape, const MeshArrays& mesh) const {
    std::unordered_map<int, size_t> first_of_class;
    for (int a = 0; a < shape.interface(); a++) {
      const size_t node = mesh.interface_index[s.nodes[shape.interior + a]];
      const int* primal = mesh.first_primal + mesh.node_class[node];
      auto [first, is_new] = first_of_class.try_emplace(mesh.node_class[node], s.primal.size());
      for (int j = 0; j < primal[1] - primal[0]; j++) {
        if (is_new) s.primal.push_back(primal[0] + j), shape.constraints.emplace_back();
        Constraint& constraint = shape.constraints[first->second + j];
        constraint.nodes.push_back(a);
        constraint.weights.push_back(mesh.weights[node * mesh.max_constraints + j]);
      }
    }
  }

  const Shape* share(Shape&& shape, const std::vector<double>& coordinates) {
    const uint64_t hash = shape.hash();
    for (auto [known, end] = shapes.equal_range(hash); known != end; ++known)
      if (known->second == shape) return &known->second;
    shape.find_pattern(sizes.nn);
    shape.find_reflectors(sizes.nc);
    Dissection(shape, sizes, coordinates);
    return &shapes.emplace(hash, std::move(shape))->second;
  }

  void release(Subdomain& s) {
    s.factors.reset();
    for (auto [known, end] = factorised.equal_range(s.hash); known != end;)
      known = known->second.expired() ? factorised.erase(known) : std::next(known);
  }

 public:
  const Sizes sizes;
  std::vector<Subdomain> all;
  long factorisations = 0;

  // `cells` lists the subdomains' cells in turn. Each one's part is put in its shape's order.
  Subdomains(Sizes sizes, const int* position, const MeshArrays& mesh, int nodes, int count,
             const int* first_cell, int* cells)
      : position(position, position + sizes.nn * sizes.nc + sizes.nd), sizes(sizes), all(count) {
    std::vector<int> local(nodes, -1);
    size_t interface_offset = 0, primal_offset = 0;
    for (int i = 0; i < count; i++) {
      Subdomain& s = all[i];
      Shape shape;
      const int size = first_cell[i + 1] - first_cell[i];
      const auto coordinates = number_nodes(s, mesh, cells + first_cell[i], size, local);
      if (sizes.nn == 3) number_cells<3>(s, shape, mesh, cells + first_cell[i], size, local);
      else number_cells<0>(s, shape, mesh, cells + first_cell[i], size, local);
      for (int node : s.nodes) {
        for (int f = 0; f < sizes.nc; f++)
          if (mesh.fixed[size_t(node) * sizes.nc + f])
            shape.fixed.push_back(shape.nodes * sizes.nc + f);
        shape.nodes++;
        shape.interior += mesh.interface_index[node] < 0;
        local[node] = -1;
      }
      find_constraints(s, shape, mesh);
      s.shape = share(std::move(shape), coordinates);
      s.interface_offset = interface_offset, interface_offset += s.shape->interface() * sizes.nc;
      s.primal_offset = primal_offset, primal_offset += s.primal.size() * sizes.nc;
    }
  }

  // Give a subdomain the factors of these element matrices, which are cleared.
  Status update(Subdomain& s, double* elements) {
    const Status status =
        assembler.assemble(*s.shape, sizes, position.data(), s.order.data(), elements);
    if (status != ok) return release(s), status;
    const LocalMatrix& matrix = assembler.matrix;
    const uint64_t hash = matrix.hash();
    std::shared_ptr<const Factors> factors;
    for (auto [known, end] = factorised.equal_range(hash); known != end && !factors; ++known) {
      factors = known->second.lock();
      if (!matrix.matches(factors->matrix)) factors.reset();
    }
    release(s);
    if (!factors) {
      factors = std::make_shared<const Factors>(matrix, arena);
      factorised.emplace(hash, factors);
      factorisations++;
    }
    s.factors = factors, s.hash = hash;
    return factors->status;
  }

  // Give a subdomain the factors of another.
  void adopt(Subdomain& s, const Subdomain& twin) {
    release(s);
    s.factors = twin.factors, s.hash = twin.hash;
  }
};
