// A subdomain's matrix K. It is either one whole block, or an optimality system in three:
//
//                      state   adjoint
//   adjoint equation [   L     s A^T  ]
//   state equation   [   A       N    ]
//
// N carries its sign: it is the -N of the manual. Newton declares the three blocks, with s = 1.
// coupling.hpp may also find them in a whole block.
#pragma once
#include <memory>

#include "block.hpp"

// `Part` in local_matrices.py has the same values.
enum Part { whole, state_operator, misfit, control, part_count };

// Where the state and the adjoint stand among the fields. Each is a run of `half` fields.
struct Split {
  int half = 0;
  int state_row = 0, adjoint_row = 0;  // the first of each equation's rows
};

// The ids of the blocks that something was made from.
struct Origin {
  uint64_t ids[3] = {};

  bool operator==(const Origin& other) const { return !std::memcmp(ids, other.ids, sizeof ids); }
  uint64_t hash() const { return mix(mix(mix(1, ids[0]), ids[1]), ids[2]); }
};

// A block of K, with the fields at which its rows and its columns begin.
struct Term {
  const Block& block;
  int row, column;
  bool transposed;

  const Sums& sums() const { return block.sums[transposed && !block.symmetric]; }

  // Add one of the term's nodal blocks, or that block's transpose, to a nodal block of K.
  NOINLINE void add(const double* own, bool transpose, double* to) const {
    const int n = block.fields, ld = block.shape.fields;
    for (int f = 0; f < n; f++)
      for (int g = 0; g < n; g++)
        to[(row + f) * ld + column + g] += own[transpose ? g * n + f : f * n + g];
  }
};

struct LocalMatrix {
  std::shared_ptr<const Block> parts[part_count];

  bool is_declared() const { return !parts[whole]; }
  bool is_assembled() const {
    return parts[whole] || (parts[state_operator] && parts[misfit] && parts[control]);
  }
  const Shape& shape() const { return parts[is_declared() ? state_operator : whole]->shape; }

  Origin origin() const {
    if (!is_declared()) return {{parts[whole]->id}};
    return {{parts[state_operator]->id, parts[misfit]->id, parts[control]->id}};
  }

  NOINLINE void for_terms(Callback<void(const Term&)> visit) const {
    if (!is_declared()) return visit({*parts[whole], 0, 0, false});
    const int half = parts[misfit]->fields;
    visit({*parts[state_operator], half, 0, false});
    visit({*parts[state_operator], 0, half, true});
    if (!parts[misfit]->vanishes) visit({*parts[misfit], 0, 0, false});
    if (!parts[control]->vanishes) visit({*parts[control], half, half, false});
  }

  // For each slot of the pattern, write the n x n part of K's nodal block that begins at the fields
  // `row` and `column`. Returns `values`.
  NOINLINE double* expand(int row, int column, int n, double* values) const {
    const Shape& shape = this->shape();
    clear(values, shape.slots() * n * n);
    for_terms([&](const Term& term) {
      const Sparse B = term.block.view();
      const int* mirror = term.transposed ? B.mirror() : nullptr;
      const int* slots = term.block.is_diagonal ? shape.pattern.row_start.data() : nullptr;
      const size_t from_step = B.block_size(), to_step = n * n, count = B.slots;
      for (int f = 0; f < B.fields; f++)
        for (int g = 0; g < B.fields; g++) {
          const int i = term.row + f - row, j = term.column + g - column;
          if (i < 0 || i >= n || j < 0 || j >= n) continue;
          const double* from = B.values + (mirror ? g * B.fields + f : f * B.fields + g);
          double* to = values + i * n + j;
          for (size_t k = 0; k < count; k++)
            to[(slots ? slots[k] : k) * to_step] = from[(mirror ? mirror[k] : k) * from_step];
        }
    });
    return values;
  }

  // y = K x or K^T x, with |K| for K if `absolute`. Fixed rows and columns count as zero, and x is
  // cleared there.
  NOINLINE void multiply(double* x, double* y, bool transpose, bool absolute) const {
    const Shape& shape = this->shape();
    for (int unknown : shape.fixed) x[unknown] = 0;
    const bool at_once =
        is_declared() && shape.fields == 2 && parts[state_operator]->symmetric && !absolute;
    if (at_once) multiply_pairs(x, y);
    else clear(y, size_t(shape.nodes) * shape.fields);
    transpose &= !is_declared();
    for_terms([&](const Term& term) {
      if (at_once && (term.row || term.column || term.block.is_diagonal)) return;
      term.block.view().add_product(x + term.column, y + term.row, shape.fields,
                                    transpose || (term.transposed && !term.block.symmetric),
                                    absolute);
    });
    for (int unknown : shape.fixed) y[unknown] = 0;
  }

 private:
  // The product for a scalar, symmetric A, with state and adjoint in one pass. An L that is not
  // diagonal is left to the caller.
  void multiply_pairs(const double* x, double* y) const {
    const Block &L = *parts[misfit], &N = *parts[control];
    const Sparse A = parts[state_operator]->view();
    const int *start = A.row_start, *columns = A.columns, n = A.shape.nodes;
    const bool together = !N.is_diagonal && !parts[state_operator]->is_diagonal;
    const double *a = A.values, *c = N.diagonal(0), *l = L.diagonal(0);
    for (int node = 0, slot = 0; node < n; node++) {
      __builtin_prefetch(a + slot + 256);
      __builtin_prefetch(a + slot + 264);
      Two sum = {};
      double coupled = 0;
      if (together) __builtin_prefetch(c + slot + 256);
      for (const int end = start[node + 1]; slot < end; slot++) {
        const Two pair = ((const Two*)x)[columns[slot]];
        sum += a[slot] * pair;
        if (together) coupled += c[slot] * pair[1];
      }
      ((Two*)y)[node] = Two{sum[1] + (L.is_diagonal ? l[node] * x[2 * node] : 0), sum[0] + coupled};
    }
    if (!together && !N.vanishes) N.view().add_product(x + 1, y + 1, 2, false, false);
  }
};
