// The local matrices of one operator on all subdomains of a rank.
#pragma once
#include "assembler.hpp"
#include "coupling.hpp"
#include "subdomains.hpp"

class Matrices {
  // For each part, the newest id that `share` has seen. Blocks with higher ids were assembled
  // since, and only they are compared. So a new block is never replaced by an older one that is
  // nearly equal, and a change in a coefficient always arrives, however small it is.
  uint64_t last_shared[part_count] = {};

 public:
  const Subdomains& subdomains;
  const ElementLayout layout;
  Split split;
  std::vector<LocalMatrix> all;
  std::vector<Coupling> couplings;

  // The element matrices are of all fields, or of the blocks of an optimality system.
  Matrices(const Subdomains& subdomains, ElementLayout layout)
      : subdomains(subdomains), layout(layout), all(subdomains.count()), couplings(all.size()) {
    if (is_declared()) split = {layout.fields, layout.fields, 0};
  }

  int count() const { return all.size(); }
  bool is_declared() const { return layout.fields < subdomains.fields; }
  bool is_assembled() const {
    return std::all_of(all.begin(), all.end(), [](auto& K) { return K.is_assembled(); });
  }

  // Make one part of subdomain i's matrix from these element matrices, which are cleared. If it
  // comes out as before, the old block stays, and so do its factors. Threads may call this for
  // different subdomains at once.
  Status assemble(int i, Part part, double* elements) {
    const Shape& shape = subdomains.shape(i);
    const Assembler assembler(shape, layout, subdomains.all[i].order, elements);
    auto& old = all[i].parts[part];
    if (assembler.status) return old.reset(), assembler.status;
    auto made =
        std::make_shared<Block>(shape, layout.fields, assembler.values, part == state_operator);
    made->cell_unknowns = assembler.cell_unknowns();
    if (!old || !made->matches(*old, true)) old = made;
    return ok;
  }

  // Let alike subdomains share those of their new blocks that are equal.
  NOINLINE void share(Part part) {
    if (!subdomains.alike) return;
    const uint64_t newest = last_shared[part];
    auto block = [&](int i) -> auto& { return all[i].parts[part]; };
    const std::vector<int> twins = find_twins(
        count(), [&](int i) { return block(i) && block(i)->id > newest ? block(i)->hash() : 0; },
        [&](int i, int j) { return block(i)->matches(*block(j), false); });
    for (int i = 0; i < count(); i++)
      if ((block(i) = block(twins[i])))
        last_shared[part] = std::max(last_shared[part], block(i)->id);
  }

  // For each subdomain, the first that has the same matrix.
  NOINLINE std::vector<int> twins() const {
    return find_twins(
        count(), [&](int i) { return all[i].origin().hash(); },
        [&](int i, int j) { return all[i].origin() == all[j].origin(); });
  }

  // Bring `couplings` up to date. The argument says in which rows of a whole matrix the state
  // equation stands.
  void measure_coupling(bool state_equation_first) {
    const int half = subdomains.fields / 2, row = state_equation_first ? 0 : half;
    if (!is_declared() && (!split.half || split.state_row != row)) {
      split = {half, row, half - row};
      couplings.assign(count(), {});
    }
    const std::vector<int> first = twins();
    in_parallel(count(), [&](int i) {
      if (first[i] == i && !(couplings[i].origin == all[i].origin()))
        couplings[i] = Coupling(all[i], split);
    });
    if (!is_declared()) share(state_operator);
    for (int i = 0; i < count(); i++) {
      couplings[i] = couplings[first[i]];
      all[i] = all[first[i]];
    }
  }
};
