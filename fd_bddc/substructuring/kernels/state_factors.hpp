// The factors of a subdomain's state operator A alone, and its coarse basis. They outlive the
// active sets, which change only the blocks L and N of coupling.hpp.
#pragma once
#include "coupling.hpp"
#include "verification.hpp"

// The block A of an optimality system, as a matrix of its own.
class StateOperator {
  Arena::Block<double> blocks;
  std::vector<int> fixed;

 public:
  LocalMatrix matrix;

  StateOperator(const LocalMatrix& K, Split split, Arena& arena)
      : blocks(arena.take<double>(K.entries() / 4)),
        matrix{K.shape, split.half, blocks.get(), &fixed} {
    with_fields(split.half, [&](auto half) {
      const double* from = K.blocks + split.state_row * 2 * half;
      for (size_t slot = 0; slot < K.shape->pattern.columns.size(); slot++)
        for (int f = 0; f < half; f++)
          for (int g = 0; g < half; g++)
            blocks[(slot * half + f) * half + g] = from[(slot * 2 * half + f) * 2 * half + g];
    });
    for (int unknown : *K.fixed)
      if (unknown % K.fields < split.half)
        fixed.push_back(unknown / K.fields * split.half + unknown % K.fields);
  }
  StateOperator(const StateOperator&) = delete;
};

class StateFactors {
  Arena::Block<float> bases[2];  // of A and, unless it is symmetric, of its transpose

  template <class Real>
  void keep_bases(const Factors<Real>& factors, Arena& arena) {
    coarse = &factors.coarse;
    for (int transpose = 0; transpose <= !factors.symmetric(); transpose++) {
      bases[transpose] = arena.take<float>(rows() * columns());
      std::copy_n(factors.coarse_basis(transpose), rows() * columns(), bases[transpose].get());
    }
  }

 public:
  const std::unique_ptr<const StateOperator> A;
  // At most one of the two is set. If none is, the subdomain needs the exact factors.
  std::unique_ptr<Factors<float>> single;
  std::unique_ptr<Factors<double>> full;
  const std::vector<double>* coarse = nullptr;

  StateFactors(std::unique_ptr<const StateOperator> given, Arena& arena) : A(std::move(given)) {
    single = single_precision_factors(A->matrix, arena);
    if (single) {
      keep_bases(*single, arena);
    } else if (VerifiedFactors verified(A->matrix, false, arena); verified.status == ok) {
      full = std::move(verified.factors);
      keep_bases(*full, arena);
    }
  }

  bool usable() const { return single || full; }

  // The coarse basis, extended into the interior.
  const float* basis(bool transpose) const { return bases[transpose && bases[1]].get(); }
  size_t rows() const { return size_t(A->matrix.shape->nodes) * A->matrix.fields; }
  size_t columns() const { return size_t(A->matrix.shape->basis.primal()) * A->matrix.fields; }
};
