// The loops of bounded.py, which explains their terms. In NumPy each would pass over the arrays
// many times, and together they would cost more than the linear solves.
#include "binding.hpp"
#include "memory.hpp"

// Threads take runs of this many points.
constexpr size_t run_length = 4096;

// A run of points on one side of a variable, and what a step does to them.
struct Run {
  size_t first, n;  // among the entries of an array with a row for each side
  size_t point;     // the first one
  const double *slack, *dual;
  const double *slack_change, *dual_change;  // relative to these

  // The product of slack and dual after a step of this length.
  double product(size_t i, double length) const {
    return slack[i] * dual[i] * (1 + length * slack_change[i]) * (1 + length * dual_change[i]);
  }
};

// Call visit(run) for all runs. Returns the sum of the results, or else the least of them and zero.
static double for_runs(In<double> signs, In<double, 2> slack, In<double, 2> dual, In<double> step,
                       In<double, 2> aim, bool sum, Callback<double(const Run&)> visit) {
  const size_t points = step.size(), per_side = (points + run_length - 1) / run_length;
  REQUIRE(slack.rows == signs.size() && slack.columns == points && dual.size() == slack.size());
  REQUIRE(aim.size() == slack.size() || !aim.size());
  const size_t runs = per_side * signs.size();
  Scratch<double> results(runs);
  in_parallel(runs, [&](int run) {
    const size_t side = run / per_side, point = run % per_side * run_length;
    const size_t first = side * points + point, n = std::min(run_length, points - point);
    Scratch<double> changes(2 * n);
    double *ds = changes, *dz = ds + n;
    const double *s = slack.data + first, *z = dual.data + first, *dv = &step[point];
    const double sign = signs[side];
    if (aim.size()) std::copy_n(aim.data + first, n, dz);
    else std::fill_n(dz, n, 0.);
#pragma omp simd
    for (size_t i = 0; i < n; i++) {
      const double exists = z[i] > 0 ? 1 : 0;
      ds[i] = exists * sign * dv[i] / s[i];
      dz[i] -= exists + ds[i];
    }
    results[run] = visit({first, n, point, s, z, ds, dz});
  });
  double result = 0;
  for (size_t run = 0; run < runs; run++)
    result = sum ? result + results[run] : std::min(result, results[run]);
  return result;
}

// The least relative change of a slack or a dual, and at most zero.
double least_change(In<double> signs, In<double, 2> slack, In<double, 2> dual, In<double> step,
                    In<double, 2> aim) {
  return for_runs(signs, slack, dual, step, aim, false, [](const Run& run) {
    const double* changes = run.slack_change;  // Those of the duals follow.
    double least = 0;
#pragma omp simd reduction(min : least)
    for (size_t i = 0; i < 2 * run.n; i++) least = changes[i] < least ? changes[i] : least;
    return least;
  });
}
EXPORT(least_change)

// The weighted sum of the products after a step of this length.
double sum_products(In<double> signs, In<double, 2> slack, In<double, 2> dual, In<double> step,
                    In<double, 2> aim, double length, In<double> weights) {
  REQUIRE(weights.size() == step.size());
  return for_runs(signs, slack, dual, step, aim, true, [=](const Run& run) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (size_t i = 0; i < run.n; i++) sum += weights[run.point + i] * run.product(i, length);
    return sum;
  });
}
EXPORT(sum_products)

// Mehrotra's aim for a product: it allows for the second-order term of a step of this length.
void correct_aim(In<double> signs, In<double, 2> slack, In<double, 2> dual, In<double> step,
                 In<double, 2> aim, double length, double product, Out<double, 2> result) {
  REQUIRE(result.size() == slack.size());
  for_runs(signs, slack, dual, step, aim, true, [=](const Run& run) {
#pragma omp simd
    for (size_t i = 0; i < run.n; i++) {
      const double exists = run.dual[i] > 0 ? 1 : 0;
      result.data[run.first + i] = exists * product / (run.slack[i] * run.dual[i] + (1 - exists)) -
                                   length * run.slack_change[i] * run.dual_change[i];
    }
    return 0.;
  });
}
EXPORT(correct_aim)

// Gondzio's aim: it moves the products that a step of this length would leave into [low, high],
// but lowers none by more than `high`.
void centre_aim(In<double> signs, In<double, 2> slack, In<double, 2> dual, In<double> step,
                In<double, 2> aim, double length, double low, double high, Out<double, 2> result) {
  REQUIRE(result.size() == slack.size() && aim.size() == slack.size());
  for_runs(signs, slack, dual, step, aim, true, [=](const Run& run) {
#pragma omp simd
    for (size_t i = 0; i < run.n; i++) {
      const double exists = run.dual[i] > 0 ? 1 : 0, ahead = run.product(i, length);
      const double raised = ahead < low ? low : ahead, wanted = raised > high ? high : raised;
      const double change = wanted - ahead < -high ? -high : wanted - ahead;
      result.data[run.first + i] =
          aim.data[run.first + i] + exists * change / (run.slack[i] * run.dual[i] + (1 - exists));
    }
    return 0.;
  });
}
EXPORT(centre_aim)

// The slacks and duals after a step of this length.
void advance(In<double> signs, In<double, 2> slack, In<double, 2> dual, In<double> step,
             In<double, 2> aim, double length, Out<double, 2> new_slack, Out<double, 2> new_dual) {
  REQUIRE(new_slack.size() == slack.size() && new_dual.size() == slack.size());
  for_runs(signs, slack, dual, step, aim, true, [=](const Run& run) {
#pragma omp simd
    for (size_t i = 0; i < run.n; i++) {
      new_slack.data[run.first + i] = run.slack[i] * (1 + length * run.slack_change[i]);
      new_dual.data[run.first + i] = run.dual[i] * (1 + length * run.dual_change[i]);
    }
    return 0.;
  });
}
EXPORT(advance)
