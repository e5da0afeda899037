// All subdomains of one rank, and what they share: shapes, matrices and factors.
#pragma once
#include <deque>
#include <map>
#include <optional>

#include "assembled.hpp"
#include "decoupled.hpp"
#include "numbering.hpp"

// A local matrix, with what has been made from it for any subdomain that has it.
struct SharedMatrix : Assembled {
  using Assembled::Assembled;
  std::optional<Coupling> coupling;
  std::weak_ptr<const VerifiedFactors> exact;
  std::weak_ptr<const Decoupled> decoupled;
};

struct Subdomain : Numbers {
  const Shape* shape;
  // Where its unknowns begin in the vectors that list the subdomains in turn.
  size_t interior_offset, interface_offset, primal_offset;
  double centre[3] = {};
  std::shared_ptr<SharedMatrix> assembled;
  // After `Subdomains::factorise`, one of these two is set.
  std::shared_ptr<const VerifiedFactors> exact;
  std::shared_ptr<const Decoupled> decoupled;
  std::shared_ptr<const StateFactors> state;  // the last that were made, even if they failed

  // Equal for subdomains that share their factors.
  const void* factors() const {
    return exact ? static_cast<const void*>(exact.get()) : state.get();
  }
};

// Finds an object again by a hash, for as long as something else keeps it alive.
template <class T>
class Catalogue {
  std::unordered_multimap<uint64_t, std::weak_ptr<T>> entries;

 public:
  template <class Matches, class Make>
  std::shared_ptr<T> find_or_make(uint64_t hash, Matches matches, Make make) {
    for (auto [entry, end] = entries.equal_range(hash); entry != end; ++entry)
      if (auto known = entry->second.lock(); known && matches(*known)) return known;
    std::shared_ptr<T> made = make();
    entries.emplace(hash, made);
    return made;
  }

  void clear() { entries.clear(); }
};

class Subdomains {
  Arena arena;
  std::deque<Shape> shapes;
  Assembler assembler;
  // These hold what one update has made. An older matrix is never taken for a new one, so a
  // change in a coefficient always arrives, however small it is.
  Catalogue<SharedMatrix> matrices;
  Catalogue<const StateFactors> states;

  std::shared_ptr<const StateFactors> state_factors(Subdomain& s) {
    auto A = std::make_unique<const StateOperator>(s.assembled->matrix, split, arena);
    auto matches = [&](const StateFactors& known) { return A->matrix.matches(known.A->matrix); };
    if (s.state && matches(*s.state)) return s.state;
    s.state.reset();
    s.decoupled.reset();
    auto make = [&] {
      state_factorisations++;
      return std::make_shared<const StateFactors>(std::move(A), arena);
    };
    return alike ? states.find_or_make(A->matrix.hash(), matches, make) : make();
  }

  // False if the state operator cannot be factorised by itself.
  bool decouple(Subdomain& s) {
    SharedMatrix& assembled = *s.assembled;
    auto decoupled = assembled.decoupled.lock();
    if (!decoupled) {
      if (coupling(s).adjoint_scale == 0) return false;
      s.state = state_factors(s);
      if (!s.state->usable()) return false;
      assembled.decoupled = decoupled = std::make_shared<const Decoupled>(
          assembled.matrix, split, coupling(s), s.state, s.decoupled.get());
    }
    s.decoupled = decoupled;
    s.state = decoupled->state;
    s.exact.reset();
    return true;
  }

  void couple(Subdomain& s) {
    s.decoupled.reset();
    s.exact = s.assembled->exact.lock();
    if (s.exact) return;
    s.assembled->exact = s.exact =
        std::make_shared<const VerifiedFactors>(s.assembled->matrix, true, arena);
    exact_factorisations++;
  }

 public:
  const ElementLayout layout;
  const bool alike;  // whether subdomains may be translates of each other
  const size_t dim, nodes;
  size_t interior_size = 0, interface_size = 0, primal_size = 0;  // of these vectors
  size_t work_size;
  Split split;
  std::vector<Subdomain> all;
  // All subdomains, those with the same factors and then the same matrix together. It is empty
  // unless each has its factors.
  std::vector<int> by_factors;
  int exact_factorisations = 0, state_factorisations = 0;

  // `cells` lists the subdomains' cells in turn. Each one's part is put in its shape's order.
  Subdomains(const MeshArrays& mesh, ElementLayout layout, In<int> first_cell, Out<int> cells,
             bool alike)
      : layout(layout),
        alike(alike),
        dim(mesh.coordinates.columns),
        nodes(mesh.coordinates.rows),
        work_size(nodes * layout.fields),
        all(first_cell.size() - 1) {
    for (int unknown : mesh.cell_unknowns) work_size = std::max<size_t>(work_size, unknown + 1);
    Numbering numbering(mesh);
    std::unordered_multimap<uint64_t, const Shape*> known;
    for (size_t i = 0; i < all.size(); i++) {
      Subdomain& s = all[i];
      numbering.run(&cells[first_cell[i]], first_cell[i + 1] - first_cell[i], alike);
      static_cast<Numbers&>(s) = std::move(numbering.numbers);
      const uint64_t hash = alike ? numbering.shape.hash() : 0;
      auto [twin, end] = known.equal_range(hash);
      while (twin != end && !(*twin->second == numbering.shape)) ++twin;
      if (twin == end) {
        numbering.shape.analyse(layout.fields, dim, numbering.coordinates.data());
        s.shape = &shapes.emplace_back(std::move(numbering.shape));
        if (alike) known.emplace(hash, s.shape);
      } else {
        s.shape = twin->second;
      }
      for (size_t a = 0; a < s.nodes.size(); a++)
        for (size_t axis = 0; axis < dim; axis++)
          s.centre[axis] += numbering.coordinates[a * dim + axis];
      for (double& x : s.centre) x /= std::max<size_t>(s.nodes.size(), 1);
      s.interior_offset = interior_size;
      s.interface_offset = interface_size;
      s.primal_offset = primal_size;
      interior_size += s.shape->interior * layout.fields;
      interface_size += s.shape->interface() * layout.fields;
      primal_size += s.primal.size() * layout.fields;
    }
  }

  size_t element_entries(const Subdomain& s) const {
    const CellList& cells = s.shape->cells;
    if (layout.own) return cells.count() * layout.entries(layout.most_nodes());
    return s.shape->pattern.cell_slots.size() * layout.fields * layout.fields;
  }

  // Give a subdomain the matrix of these element matrices, which are cleared.
  Status assemble(Subdomain& s, double* elements) {
    replace_matrix(s, nullptr);
    const int* order = s.order.empty() ? nullptr : s.order.data();
    if (const Status status = assembler.assemble(*s.shape, layout, order, elements)) return status;
    auto matches = [&](const SharedMatrix& known) { return known.matches(assembler); };
    auto make = [&] { return std::make_shared<SharedMatrix>(assembler, arena); };
    s.assembled = alike ? matrices.find_or_make(assembler.matrix.hash(), matches, make) : make();
    if (split.half && !alike) coupling(s);  // While the matrix is in cache.
    return ok;
  }

  void replace_matrix(Subdomain& s, std::shared_ptr<SharedMatrix> matrix) {
    by_factors.clear();
    s.exact.reset();
    s.assembled = std::move(matrix);
  }

  void set_split(Split given) {
    if (std::exchange(split, given) == given) return;
    for (Subdomain& s : all) {
      if (s.decoupled) by_factors.clear();
      s.decoupled.reset();
      s.state.reset();
      if (s.assembled) s.assembled->coupling.reset();
    }
  }

  const Coupling& coupling(const Subdomain& s) const {
    auto& coupling = s.assembled->coupling;
    return coupling ? *coupling : coupling.emplace(s.assembled->matrix, split);
  }

  // Give each subdomain factors of its present matrix: decoupled ones if it is marked and that
  // works.
  void factorise(const bool* decoupled) {
    by_factors.clear();
    std::map<const void*, int> numbers;
    auto number = [&](const void* p) {
      return numbers.try_emplace(p, numbers.size()).first->second;
    };
    for (size_t i = 0; i < all.size(); i++)
      if (!decoupled[i] || !decouple(all[i])) couple(all[i]);
    matrices.clear();
    states.clear();

    std::vector<std::tuple<int, int, int>> keys;
    for (auto& s : all)
      keys.push_back({number(s.factors()), number(s.assembled.get()), keys.size()});
    std::sort(keys.begin(), keys.end());
    for (auto& key : keys) by_factors.push_back(std::get<2>(key));
  }
};
