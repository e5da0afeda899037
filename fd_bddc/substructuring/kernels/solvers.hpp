// The constraints and the factors of all subdomains of a rank, for one operator.
#pragma once
#include "decoupled.hpp"
#include "matrices.hpp"

// The constraints of layout.py. `broken_nodes` is as in subdomain_shapes.py.
struct ConstraintArrays {
  In<int> broken_nodes, node_class, first;
  In<double, 2> weights;
};

// Factors that twins may share, and what they were made from.
struct SharedFactors {
  std::shared_ptr<const VerifiedFactors> verified;
  Origin origin;
};

// One subdomain's constraints and factors.
struct Solver {
  std::shared_ptr<PrimalBasis> basis;
  std::vector<int> classes, constraints;  // by their numbers on the rank
  size_t first_primal = 0;                // where its constraints begin in a broken primal vector
  bool is_decoupled = false;
  SharedFactors exact, state;  // of the whole matrix, and of the state operator
  Projection misfit, control;

  const VerifiedFactors& verified() const { return *(is_decoupled ? state : exact).verified; }
  const Factors& factors() const { return *verified().factors; }
};

class Solvers {
  // Collect the classes and constraints of subdomain i. The basis that it returns is not analysed.
  std::shared_ptr<PrimalBasis> read_constraints(int i, const ConstraintArrays& given) {
    Solver& s = all[i];
    const int n = subdomains.shape(i).interface();
    const int* nodes = given.broken_nodes.data + subdomains.all[i].first_interface;
    auto basis = std::make_shared<PrimalBasis>();
    s.classes.clear();
    s.constraints.clear();
    Scratch<int> members(n), left(n);
    for (int a = 0; a < n; a++) left[a] = a;
    for (int remaining = n; remaining;) {
      const int c = given.node_class[nodes[left[0]]];
      int size = 0, kept = 0;
      for (int k = 0; k < remaining; k++) {
        const int a = members[size] = left[kept] = left[k];
        const bool is_member = given.node_class[nodes[a]] == c;
        size += is_member;
        kept += !is_member;
      }
      remaining = kept;
      const int count = given.first[c + 1] - given.first[c];
      REQUIRE(0 <= count && size_t(count) <= given.weights.columns);
      s.classes.push_back(c);
      basis->classes.append(members, members + size);
      basis->counts.push_back(count);
      for (int j = 0; j < count; j++) {
        s.constraints.push_back(given.first[c] + j);
        for (int k = 0; k < size; k++)
          basis->weights.push_back(given.weights[nodes[members[k]]][j]);
      }
    }
    return basis;
  }

  // Make the factors that are missing, of the state operators or of the whole matrices. Subdomains
  // with the same blocks and constraints share them. Returns how many were made.
  NOINLINE int make_factors(bool of_state) {
    auto shared = [&](int i) -> SharedFactors& { return of_state ? all[i].state : all[i].exact; };
    auto wanted = [&](int i) {
      const LocalMatrix& K = matrices.all[i];
      if (of_state) return Origin{{K.parts[state_operator]->id, all[i].basis->id}};
      return K.origin();
    };
    auto takes_part = [&](int i) { return all[i].is_decoupled == of_state; };
    const std::vector<int> twins = find_twins(
        count(), [&](int i) { return takes_part(i) ? mix(wanted(i).hash(), all[i].basis->id) : 0; },
        [&](int i, int j) { return wanted(i) == wanted(j) && all[i].basis == all[j].basis; });
    for (int i = 0; i < count(); i++)
      if (!takes_part(i)) continue;
      else if (!(shared(i).origin == wanted(i))) shared(i) = {};
      else shared(twins[i]) = shared(i);

    std::atomic<int> made{0};
    in_parallel(count(), [&](int i) {
      if (!takes_part(i) || twins[i] != i || shared(i).verified) return;
      const LocalMatrix& K = matrices.all[i];
      const int fields = of_state ? matrices.split.half : subdomains.fields;
      Scratch<double> values(K.shape().slots() * fields * fields);
      if (of_state && !K.parts[state_operator]->is_diagonal)
        K.parts[state_operator]->view().copy_to(values, false, false);
      else K.expand(of_state ? matrices.split.state_row : 0, 0, fields, values);
      const Sparse B(K.shape(), fields, values);
      const PrimalBasis& basis = *all[i].basis;
      if (of_state)
        shared(i).verified =
            std::make_shared<StateFactors>(B, K.parts[state_operator]->symmetric, basis);
      else
        shared(i).verified = std::make_shared<VerifiedFactors>(B, K.is_declared() || B.symmetric(),
                                                               basis, exact_solves);
      shared(i).origin = wanted(i);
      made++;
    });
    for (int i = 0; i < count(); i++)
      if (takes_part(i)) shared(i) = shared(twins[i]), twin[i] = twins[i];
    return made;
  }

  // List the subdomains that share factors in `batches`, up to `batch_width` vectors in each.
  void form_batches() {
    Scratch<Keyed> keys(count());
    Scratch<int> members(count());
    for (int i = 0; i < count(); i++) keys[i] = {uint64_t(twin[i]), i};
    sort_keyed(keys, keys + count());
    for (int place = 0, size = 0; place < count(); place++) {
      const int i = members[size++] = keys[place].item;
      if (place + 1 == count() || keys[place + 1].key != keys[place].key ||
          size == batch_width / (1 + all[i].is_decoupled))
        batches.append(members, members + std::exchange(size, 0));
    }
  }

 public:
  // Subdomains that share their factors are solved together, with up to this many vectors in all.
  static constexpr int batch_width = 12;

  const Matrices& matrices;
  const Subdomains& subdomains;
  std::vector<Solver> all;
  size_t primal_count = 0;  // the items of a broken primal vector
  std::vector<int> twin;    // for each subdomain, the first that has the same factors
  Lists batches;            // It is empty unless each subdomain has its factors.
  int exact_factorisations = 0, state_factorisations = 0;

  explicit Solvers(const Matrices& matrices)
      : matrices(matrices), subdomains(matrices.subdomains), all(matrices.count()), twin(count()) {}

  int count() const { return all.size(); }
  bool is_factorised() const { return int(batches.items.size()) == count(); }

  // A subdomain whose constraints are as they were keeps its factors.
  void constrain(const ConstraintArrays& given) {
    batches = {};
    std::vector<std::shared_ptr<PrimalBasis>> bases(count());
    in_parallel(count(), [&](int i) { bases[i] = read_constraints(i, given); });
    auto is_new = [&](int i) { return !all[i].basis || !(*all[i].basis == *bases[i]); };
    const std::vector<int> twins = find_twins(
        count(),
        [&](int i) {
          const bool may_share = subdomains.alike && is_new(i);
          return may_share ? mix(bases[i]->hash(), subdomains.shape(i).hash) : 0;
        },
        [&](int i, int j) {
          return &subdomains.shape(i) == &subdomains.shape(j) && *bases[i] == *bases[j];
        });
    in_parallel(count(), [&](int i) {
      if (twins[i] == i && is_new(i)) bases[i]->analyse(subdomains.shape(i));
    });
    primal_count = 0;
    for (int i = 0; i < count(); i++) {
      Solver& s = all[i];
      s.first_primal = std::exchange(primal_count, primal_count + s.constraints.size());
      if (!is_new(i)) continue;
      s.exact = s.state = {};
      s.basis = bases[twins[i]];
    }
  }

  // Give each subdomain factors of its present matrix: decoupled ones if it is marked and that
  // works.
  void factorise(const bool* decoupled) {
    batches = {};
    for (int i = 0; i < count(); i++) {
      const Coupling& coupling = matrices.couplings[i];
      REQUIRE(!decoupled[i] || coupling.origin == matrices.all[i].origin());
      if ((all[i].is_decoupled = decoupled[i] && coupling.adjoint_scale)) all[i].exact = {};
    }
    state_factorisations += make_factors(true);
    for (Solver& s : all) s.is_decoupled = s.is_decoupled && s.state.verified->factors;
    exact_factorisations += make_factors(false);
    form_batches();
  }

  // Write a subdomain's local coarse matrix. Returns whether it is symmetric.
  bool write_coarse(int i, double* coarse) {
    Solver& s = all[i];
    if (!s.is_decoupled) {
      std::copy(s.factors().coarse.begin(), s.factors().coarse.end(), coarse);
      return s.verified().symmetric;
    }
    const auto& state = static_cast<const StateFactors&>(s.verified());
    s.misfit.follow(*matrices.all[i].parts[misfit], state, s.state.origin, false);
    s.control.follow(*matrices.all[i].parts[control], state, s.state.origin, true);
    return ::write_coarse(state, s.misfit, s.control, matrices.split,
                          matrices.couplings[i].adjoint_scale, coarse);
  }
};
