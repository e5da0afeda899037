// Shows that factors solve their matrix, and redoes them with real pivoting if they do not.
//
// The test is a solve of the constrained problem K x = b, for a b with random signs whose entries
// have the sizes d = |K| s of the rows, where s holds the units of the unknowns. It measures
//
//   the residual  max |b - K x| / d,  which is large if the factors are wrong, and
//   the growth    max |K| |x| / d,    which is large if K is nearly singular.
//
// The growth estimates the condition number, so it finds a singular K whether or not round-off left
// an exact zero. Poor units inflate both. So a test that fails is repeated with s = |x|, which is
// a power iteration towards the units in which the condition number is lowest.
#pragma once
#include "factors.hpp"
#include "status.hpp"

struct Accuracy {
  double residual = 0, growth = 0;

  bool stable() const {
    return residual <= tolerance::residual + tolerance::residual_per_growth * growth;
  }
  bool regular() const { return growth <= tolerance::suspicious_growth; }
  bool usable() const {
    return residual <= tolerance::useless_residual && growth <= tolerance::singular_growth;
  }
};

// Numbers between 1/2 and 3/2 in size, of either sign, and the same in every run.
class RandomSigns {
  uint64_t state = 1;

 public:
  double operator()() {
    state = state * 6364136223846793005 + 1442695040888963407;
    const double uniform = int32_t(state >> 32) * 0x1p-31;
    return uniform + std::copysign(0.5, uniform);
  }
};

template <class Real>
class TestSolve {
  const LocalMatrix& matrix;
  const Factors<Real>& factors;
  const PrimalBasis& basis;
  const int fields, n, interior, dual, primal;  // numbers of unknowns
  double *d, *b, *x, *product, *changed, *load, *values;
  RandomSigns random;

  // Raise `largest` to |value| / size. A NaN counts as infinite.
  static void track(double& largest, double value, double size) {
    if (value != 0 && !(std::fabs(value) <= largest * size))
      largest = std::isnan(value) ? INFINITY : std::fabs(value) / size;
  }

  // The residual of the interface is judged in the primal basis, against its largest row. There
  // the primal equations are those of the local coarse matrix.
  double interface_residual(double* r) const {
    double largest = 0, size[fields];
    std::fill_n(size, fields, 0.);
    for (int i = interior; i < n; i += fields)
      for (int f = 0; f < fields; f++) size[f] = std::max(size[f], d[i + f]);
    basis.change_residual(r, changed, fields);
    for (int i = 0; i < primal; i++) {
      changed[dual + i] -= load[i];
      for (int j = 0; j < primal; j++)
        changed[dual + i] += factors.coarse[size_t(i) * primal + j] * values[j];
    }
    for (int i = 0; i < dual + primal; i += fields)
      for (int f = 0; f < fields; f++)
        if (size[f] > 0) track(largest, changed[i + f], size[f] * (i < dual ? 1 : basis.size()));
    return largest;
  }

 public:
  TestSolve(const LocalMatrix& matrix, const Factors<Real>& factors, double odd_scale)
      : matrix(matrix),
        factors(factors),
        basis(matrix.shape->basis),
        fields(matrix.fields),
        n(matrix.shape->nodes * fields),
        interior(matrix.shape->interior * fields),
        dual(basis.dual() * fields),
        primal(basis.primal() * fields) {
    double* space = scratch<TestSolve>(7 * size_t(n));
    for (double** vector : {&d, &b, &x, &product, &changed, &load, &values})
      *vector = std::exchange(space, space + n);
    for (int i = 0; i < n; i++) x[i] = i % 2 ? odd_scale : 1;
    matrix.clear_fixed(x);
    matrix.template multiply<true>(x, d, false);
    // Random primal values put the coarse matrix to the test.
    for (int i = 0; i < primal; i++) values[i] = random() * (i % 2 ? odd_scale : 1);
  }

  // One solve, of the whole constrained problem or of the interior alone.
  Accuracy run(bool whole) {
    for (int i = 0; i < n; i++) x[i] = b[i] = d[i] * random();
    factors.condense(x, false);
    if (whole) {
      factors.restrict_to_primal(x + interior, load, false);
      factors.solve_dual(x + interior, values, false);
    } else {
      std::fill(x + interior, x + n, 0.);
    }
    // On the interface a fixed unknown has the row of the identity, and a constraint may move it.
    for (int i : *matrix.fixed) b[i] = i < interior ? 0 : -x[i];
    factors.extend(x, false);

    Accuracy found;
    matrix.multiply(x, product, false);
    for (int i = 0; i < n; i++) product[i] = b[i] - product[i];
    if (whole) found.residual = interface_residual(product + interior);
    for (int i = 0; i < interior; i++) track(found.residual, product[i], d[i]);

    for (int i = 0; i < n; i++) x[i] = std::fabs(x[i]);
    matrix.template multiply<true>(x, product, false);
    for (int i = 0; i < (whole ? n : interior); i++) {
      track(found.growth, product[i], d[i]);
      d[i] = std::max(d[i], product[i]);
    }
    return found;
  }

  // The result of up to three solves, which stop as soon as `good` accepts one.
  template <class Good>
  Accuracy until(bool whole, Good good) {
    Accuracy found = run(whole);
    for (int again = 0; again < 2 && !good(found) && std::isfinite(found.growth); again++)
      found = run(whole);
    return found;
  }
};

inline Pivoting quick_pivoting(const LocalMatrix& matrix) {
  return Pivoting::of(matrix.symmetric(), matrix.fields, matrix.diagonal_size().data());
}

// Factors in single precision, or null if these are too inaccurate to precondition.
inline std::unique_ptr<Factors<float>> single_precision_factors(const LocalMatrix& matrix,
                                                                Arena& arena) {
  const Pivoting pivoting = quick_pivoting(matrix);
  auto factors = std::make_unique<Factors<float>>(matrix, pivoting, false, arena);
  auto good = [](Accuracy a) {
    return a.residual <= tolerance::single_precision_residual && a.regular();
  };
  if (!factors->sound() || !good(TestSolve(matrix, *factors, pivoting.odd_scale).until(true, good)))
    factors.reset();
  return factors;
}

struct VerifiedFactors {
  std::unique_ptr<Factors<double>> factors;
  Status status = ok;
  bool symmetric;
  bool pivoted = false;  // whether the quick pivots failed

  VerifiedFactors(const LocalMatrix& matrix, bool keep_schur, Arena& arena) {
    Pivoting pivoting = quick_pivoting(matrix);
    symmetric = pivoting.symmetric;
    auto test = [&](bool whole) {
      auto good = [](Accuracy a) { return a.stable() && a.regular(); };
      return TestSolve(matrix, *factors, pivoting.odd_scale).until(whole, good);
    };
    factors = std::make_unique<Factors<double>>(matrix, pivoting, keep_schur, arena);
    Accuracy accuracy = factors->sound() ? test(true) : Accuracy{INFINITY, INFINITY};

    // LAPACK pivots within each front. A front that is still poor leaves its pivots to its parent.
    pivoting.careful = true;
    pivoting.symmetric = false;
    while (!accuracy.stable() || !accuracy.usable()) {
      Tree tree;
      if (std::exchange(pivoted, true)) {
        const auto& poor = factors->poor;
        if (std::find(poor.begin(), poor.end() - 1, true) == poor.end() - 1) break;
        tree = tree_of(factors->tree().with_delays(poor), matrix.shape->pattern);
        if (tree.widest > 4 * matrix.shape->tree.widest + 500) break;  // Too dear to be dense.
      }
      factors.reset();
      factors = std::make_unique<Factors<double>>(matrix, pivoting, keep_schur, arena, tree);
      accuracy = test(true);
    }

    if (accuracy.usable() && accuracy.regular()) return;
    const Accuracy inside = test(false);
    if (!inside.usable()) status = singular_interior;
    else if (!accuracy.usable()) status = singular_dual;
    else if (inside.regular()) status = weak_constraints;
  }
};
