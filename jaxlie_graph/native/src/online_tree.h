// A linear least-squares problem that changes, and its Cholesky factor as a tree of cliques
// (Kaess et al., 2012). A change costs the cliques between it and the root. online/_tree.py says
// what each operation means.
#pragma once

#include <cstdint>
#include <memory>
#include <unordered_map>
#include <vector>

#include "online_order.h"

namespace jg::online {

using Handle = int64_t;  // the caller's name for a factor
using Stamp = int64_t;   // marks are compared with a counter, so that none needs clearing

// The fields of `Limits` in online/_tree.py, in its order.
struct Limits {
  double far, near, spread, damping, review, robust_review, reweight, pivot, loose_pivot;
};

struct Clique;

struct Variable {
  int size = 0;
  bool fixed = false;
  int place = 0;  // scratch: its vertex in the ordering, then its first row in a front
  Stamp changed = 0, saved = 0, on_top = 0, newest = 0, kept = 0;
  bool dirty = false;
  Clique* clique = nullptr;  // the one that eliminates it
  std::vector<double> numbers;
  List factors;

  double* step() { return numbers.data(); }
  double* announced() { return step() + size; }   // the step that its descendants last saw
  double* backup() { return step() + 2 * size; }  // the step when the transaction began
  double* scale() { return step() + 3 * size; }   // roots of the diagonal of JᵀJ
  bool live() const { return !fixed && !factors.empty(); }
};

// The cost ½ weight ‖error + jacobian step‖². Or if it is dense, gradientᵀstep + ½ stepᵀ H step.
struct Factor {
  Handle handle = -1;  // negative once dropped
  int height = 0, width = 0;
  bool robust = false;
  bool is_dense = false;
  bool anchors = false, is_linear = false;  // of a dense one; a linear one needs no review
  double weight = 1;
  Stamp on_top = 0, listed = 0;
  List variables;
  std::vector<double> numbers;

  double* error() { return numbers.data(); }
  double* jacobian() { return error() + height; }  // row-major
  // When it was last evaluated: jacobian × step, or for a dense one, the step.
  double* seen() { return jacobian() + height * width; }
  double* gradient() { return seen() + width; }
  double* hessian() { return gradient() + width; }

  double information(int a, int b) {
    if (is_dense) return hessian()[size_t(a) * width + b];
    double sum = 0;
    for (int k = 0; k < height; ++k) sum += jacobian()[k * width + a] * jacobian()[k * width + b];
    return weight * sum;
  }
};

// The last fields of `Reduced` in online/_tree.py, in its order.
struct Reduction {
  double explained = 0, log_determinant = 0, unknowns = 0, anchored = 0, eliminated = 0;
};

struct Clique {
  List own, separator, factors;
  std::vector<Clique*> children;
  Clique* parent = nullptr;
  int pivots = 0, size = 0, side = 0;  // scalars: own; own and separator; with padding
  bool anchored = false;               // its subtree has a factor on one free variable alone
  bool robust = false;                 // one of its factors has a loss
  Stamp on_top = 0, reusable = 0;
  size_t index = 0;  // in the tree's list
  // Columns of L, then the Schur complement that the parent takes. Row `size` is the right side.
  std::vector<double> front;
  std::vector<double> diagonal;  // of JᵀJ, summed over the subtree
};

class Tree {
 public:
  static constexpr int kSolved = -1;

  void put(Handle handle, const int64_t* variables, const int64_t* sizes, int count, int height,
           bool robust, const double* row, double reweight);
  // Without a Hessian, it keeps the one that it has.
  void put_dense(Handle handle, const int64_t* variables, const int64_t* sizes, int count,
                 const double* hessian, const double* gradient, bool anchors, bool is_linear);
  void drop(Handle handle);
  void reset(const int64_t* variables, int64_t count, int fixed);
  void read(int64_t variable, int size, double* step);
  int solve(const Limits& limits);  // kSolved, or a variable that nothing determines
  void commit();
  void rollback();

  void diagonal_block(int variable, double* block);
  // Returns the largest variance times its diagonal entry; infinity if a variable is not solved for.
  double covariance(const int64_t* asked, const int64_t* sizes, int count, double* found);
  Reduction reduce(const int64_t* leaving, int64_t factors, const int64_t* kept,
                   const int64_t* sizes, int count, const Limits& limits, double* information,
                   double* gradient, double* diagonal);
  void carry(const int64_t* variables, const int64_t* first_rows, int64_t count, int columns,
             double* motions);

  std::vector<int64_t> far, handles;  // what the last call found
  int64_t eliminated = 0;             // variables, in the last solve

 private:
  // The part of the tree that a solve replaces, and what hangs from it.
  struct Top {
    std::vector<Clique*> old, orphans;
    List variables, factors;
    std::vector<std::unique_ptr<Clique>> fresh;  // children before parents
  };

  Variable& variable(int64_t v);
  void resize(int64_t v, int size);
  void touch(int v);
  void save(int v);
  Factor& factor(Handle handle, const int64_t* variables, const int64_t* sizes, int count);
  double predicted(Factor& factor, int row);
  void gather_steps(const Factor& factor, double* steps);
  void list_rows(const List& first, const List& second = {});
  std::unique_ptr<Clique> new_clique();
  // A fixed variable that `reduce` keeps is one of its unknowns.
  bool is_fixed(int v) const { return variables_[v].fixed && variables_[v].kept != stamp_; }
  void recycle(std::unique_ptr<Clique> clique);
  Top find_top();
  std::vector<Clique*> reusable_cliques(const List& factors, const List& leaving, double pivot);
  Top find_leaving(const List& factors, const List& kept, double pivot);
  // The top's first `kept` variables are not to be eliminated.
  void plan(Top& top, int kept = 0);
  void amalgamate(Top& top, bool spares_root);
  void assemble(Clique& clique);
  int factorize(Clique& clique, const Limits& limits, bool is_semidefinite = false);
  void add_factor(Clique& clique, Factor& factor);
  void add_dense(Clique& clique, Factor& factor);
  void add_child(Clique& clique, const Clique& child);
  void install(Top& top);
  bool substitute(Clique& clique, const Limits& limits);
  double squared_change(Factor& factor);
  double review(const Clique& clique, const Limits& limits);

  std::vector<Variable> variables_;
  std::vector<Factor> factors_;
  std::vector<std::unique_ptr<Clique>> cliques_, spare_cliques_;
  // What `reduce` leaves for `carry`: its own cliques, and with the tree's, parents before children.
  std::vector<std::unique_ptr<Clique>> reordered_;
  std::vector<Clique*> reduced_;
  Ordering ordering_;
  std::unordered_map<Handle, int> by_handle_;
  List spare_factors_, dirty_, homeless_, newest_, saved_, rows_;
  std::vector<double> scratch_, packed_, spare_front_;
  Stamp stamp_ = 0, transaction_ = 1;
  bool newest_is_old_ = false;
};

}  // namespace jg::online
