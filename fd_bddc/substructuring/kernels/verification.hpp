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

// The test that the top of this file describes. `accuracy` is its result.
class TestSolve {
  const Sparse& K;
  const Factors& factors;
  const PrimalBasis& basis;
  const std::vector<int>& fixed;
  const int fields, n, interior, primal;  // numbers of unknowns
  Scratch<double> d, b, x, product, load, values, magnitudes;
  const Sparse absolute;
  RandomSigns random;

  // Raise `largest` to |value| / size. A NaN counts as infinite.
  static void track(double& largest, double value, double size) {
    if (value != 0 && !(std::fabs(value) <= largest * size))
      largest = std::isnan(value) ? INFINITY : std::fabs(value) / size;
  }

  NOINLINE void multiply(const Sparse& matrix, double* result) const {
    clear(result, n);
    matrix.add_product(x, result, fields, false, false);
    for (int i : fixed) result[i] = 0;
  }

  // The residual of the interface is judged in the primal basis, against its largest row. There
  // the primal equations are those of the local coarse matrix.
  double interface_residual(double* r) const {
    basis.change_residual(r, fields, fields);
    double largest = 0;
    for (int f = 0; f < fields; f++) {
      double size = 0;
      for (int i = interior + f; i < n; i += fields) size = larger(size, d[i]);
      for (int a = 0; size > 0 && a < basis.size(); a++) {
        double value = r[basis.tree.nodes[a] * fields + f];
        const int i = (a - basis.dual()) * fields + f;
        for (int j = 0; i >= 0 && j < primal; j++)
          value += factors.coarse[size_t(i) * primal + j] * values[j];
        track(largest, i < 0 ? value : value - load[i], size * (i < 0 ? 1 : basis.size()));
      }
    }
    return largest;
  }

  // One solve, of the whole constrained problem or of the interior alone.
  NOINLINE Accuracy run(bool whole) {
    for (int i = 0; i < n; i++) x[i] = b[i] = d[i] * random();
    factors.condense(x, 1, false);
    if (whole) {
      factors.restrict_to_primal(x + interior, load, 1, false);
      factors.solve_dual(x + interior, values, 1, false);
    } else {
      clear(x + interior, n - interior);
    }
    // On the interface a fixed unknown has the row of the identity, and a constraint may move it.
    for (int i : fixed) b[i] = i < interior ? 0 : -x[i];
    factors.extend(x, 1, false);

    Accuracy found;
    multiply(K, product);
    for (int i = 0; i < n; i++) product[i] = b[i] - product[i];
    if (whole) found.residual = interface_residual(product + interior);
    for (int i = 0; i < interior; i++) track(found.residual, product[i], d[i]);

    for (int i = 0; i < n; i++) x[i] = std::fabs(x[i]);
    multiply(absolute, product);
    for (int i = 0; i < (whole ? n : interior); i++) {
      track(found.growth, product[i], d[i]);
      d[i] = larger(d[i], product[i]);
    }
    return found;
  }

 public:
  Accuracy accuracy;

  // Up to three solves, which stop as soon as `is_good` accepts one.
  NOINLINE TestSolve(const Sparse& K, const Factors& factors, double odd_scale, bool whole,
                     bool (*is_good)(Accuracy))
      : K(K),
        factors(factors),
        basis(factors.basis),
        fixed(K.shape.fixed_among(K.fields)),
        fields(K.fields),
        n(K.shape.nodes * fields),
        interior(K.shape.interior * fields),
        primal(basis.primal() * fields),
        d(n),
        b(n),
        x(n),
        product(n),
        load(primal),
        values(primal),
        magnitudes(K.entries()),
        absolute(K.shape, fields, K.copy_to(magnitudes, false, true)) {
    for (int i = 0; i < n; i++) x[i] = i % 2 ? odd_scale : 1;
    for (int i : fixed) x[i] = 0;
    multiply(absolute, d);
    // Random primal values put the coarse matrix to the test.
    for (int i = 0; i < primal; i++) values[i] = random() * (i % 2 ? odd_scale : 1);
    accuracy = run(whole);
    for (int again = 0; again < 2 && !is_good(accuracy) && std::isfinite(accuracy.growth); again++)
      accuracy = run(whole);
  }
};

// Factors of K, made in the cheapest way that passes the test, with the verdict on them.
struct VerifiedFactors {
  std::unique_ptr<Factors> factors;
  Status status = ok;
  bool symmetric;
  bool pivoted = false;  // whether the quick pivots failed

  // Factors in single precision that are too inaccurate to precondition are made again in double.
  NOINLINE VerifiedFactors(const Sparse& K, bool symmetric, const PrimalBasis& basis,
                           Purpose purpose)
      : symmetric(symmetric) {
    Pivoting pivoting = Pivoting::of(symmetric, K.fields, K.diagonal_size().data());
    auto make = [&](Tree tree) NOINLINE {
      factors.reset();
      factors = std::make_unique<Factors>(K, basis, pivoting, purpose, std::move(tree));
    };
    auto test = [&](bool whole, bool (*is_good)(Accuracy)) {
      return TestSolve(K, *factors, pivoting.odd_scale, whole, is_good).accuracy;
    };
    auto is_rough = [](Accuracy a) {
      return a.residual <= tolerance::single_precision_residual && a.regular();
    };
    auto is_exact = [](Accuracy a) { return a.stable() && a.regular(); };
    if (purpose == rough_preconditioning) {
      make({});
      if (factors->sound() && is_rough(test(true, is_rough))) return;
      purpose = preconditioning;
    }
    make({});
    Accuracy accuracy = factors->sound() ? test(true, is_exact) : Accuracy{INFINITY, INFINITY};

    // LAPACK pivots within each front. A front that is still poor leaves its pivots to its parent.
    pivoting.careful = true;
    pivoting.symmetric = false;
    while (!accuracy.stable() || !accuracy.usable()) {
      Tree tree;
      if (std::exchange(pivoted, true)) {
        const std::vector<int>& poor = factors->poor_fronts();
        if (poor.empty() || poor[0] + 1 == int(factors->tree().fronts.size())) break;
        tree = tree_of(factors->tree().with_delays(poor), Graph(K.shape.pattern));
        if (tree.widest > 4 * K.shape.tree.widest + 500) break;  // Too dear to be dense.
      }
      make(std::move(tree));
      accuracy = test(true, is_exact);
    }

    // Real pivoting ignores symmetry. Its coarse matrix agrees with its solves only if it is used
    // as it is, so it must not be made symmetric from one triangle or from their mean.
    if (pivoted) this->symmetric = false;

    if (accuracy.usable() && accuracy.regular()) return;
    const Accuracy inside = test(false, is_exact);
    if (!inside.usable()) status = singular_interior;
    else if (!accuracy.usable()) status = singular_dual;
    else if (inside.regular()) status = weak_constraints;
  }
};
