// Edits of the incremental solver's tree, and its C interface for online/_native.py.
#include <exception>
#include <limits>
#include <numeric>

#include "online_marginals.h"

namespace jg::online {

Variable& Tree::variable(int64_t v) {
  if (size_t(v) >= variables_.size()) variables_.resize(v + 1);
  return variables_[v];
}

void Tree::resize(int64_t v, int size) {
  Variable& x = variable(v);
  if (x.size != size) x.size = size, x.numbers.assign(4 * size, 0);
}

void Tree::touch(int v) {
  if (!variables_[v].dirty) dirty_.push_back(v);
  variables_[v].dirty = true;
}

void Tree::save(int v) {
  Variable& x = variables_[v];
  if (x.saved == transaction_) return;
  saved_.push_back(v);
  x.saved = transaction_;
  std::copy_n(x.step(), x.size, x.backup());
}

double Tree::predicted(Factor& factor, int row) {
  const double* entry = factor.jacobian() + row * factor.width;
  double sum = 0;
  for (int v : factor.variables)
    for (int i = 0; i < variables_[v].size; ++i) sum += *entry++ * variables_[v].step()[i];
  return sum;
}

void Tree::gather_steps(const Factor& factor, double* steps) {
  for (int v : factor.variables) steps = std::copy_n(variables_[v].step(), variables_[v].size, steps);
}

// The factor with this handle. A new one has no numbers yet.
Factor& Tree::factor(Handle handle, const int64_t* variables, const int64_t* sizes, int count) {
  const auto [entry, is_new] = by_handle_.try_emplace(handle, int(factors_.size()));
  if (!is_new) return factors_[entry->second];
  if (spare_factors_.empty()) {
    factors_.emplace_back();
  } else {
    entry->second = spare_factors_.back();
    spare_factors_.pop_back();
  }
  Factor& factor = factors_[entry->second];
  factor.handle = handle;
  for (int k = 0; k < count; ++k) {
    resize(variables[k], int(sizes[k]));
    variables_[variables[k]].factors.push_back(entry->second);
    factor.variables.push_back(int(variables[k]));
    factor.width += int(sizes[k]);
  }
  homeless_.push_back(entry->second);
  return factor;
}

// `row` is the weight, a number that is the caller's, the error and the Jacobian.
void Tree::put(Handle handle, const int64_t* variables, const int64_t* sizes, int count, int height,
               bool robust, const double* row, double reweight) {
  Factor& factor = this->factor(handle, variables, sizes, count);
  const bool is_new = factor.numbers.empty();
  if (is_new) {
    if (newest_is_old_) newest_.clear();
    newest_is_old_ = false;
    newest_.insert(newest_.end(), factor.variables.begin(), factor.variables.end());
    factor.height = height, factor.robust = robust;
    factor.numbers.resize(size_t(height) * (factor.width + 2));
  }
  const double weight = row[0], *begin = row + 2, *end = begin + height * (factor.width + 1);
  if (is_new || std::abs(weight - factor.weight) > reweight * weight ||
      !std::equal(begin, end, factor.error())) {
    factor.weight = weight;
    std::copy(begin, end, factor.error());
    for (int v : factor.variables) touch(v);
  }
  for (int k = 0; k < height; ++k) factor.seen()[k] = predicted(factor, k);
}

void Tree::put_dense(Handle handle, const int64_t* variables, const int64_t* sizes, int count,
                     const double* hessian, const double* gradient, bool anchors, bool is_linear) {
  Factor& factor = this->factor(handle, variables, sizes, count);
  const size_t n = factor.width;
  factor.is_dense = true, factor.anchors = anchors, factor.is_linear = is_linear;
  if (hessian) {
    factor.numbers.reserve(n * (n + 2));
    factor.numbers.resize(2 * n);
    factor.numbers.insert(factor.numbers.end(), hessian, hessian + n * n);
  }
  if (hessian || !std::equal(gradient, gradient + n, factor.gradient())) {
    std::copy_n(gradient, n, factor.gradient());
    for (int v : factor.variables) touch(v);
  }
  gather_steps(factor, factor.seen());
}

void Tree::drop(Handle handle) {
  const auto entry = by_handle_.find(handle);
  if (entry == by_handle_.end()) return;
  const int f = entry->second;
  for (int v : factors_[f].variables) {
    List& factors = variables_[v].factors;
    factors.erase(std::find(factors.begin(), factors.end(), f));
    touch(v);
  }
  factors_[f] = {};
  spare_factors_.push_back(f);
  by_handle_.erase(entry);
}

// A negative `fixed` leaves each variable as fixed or as free as it was.
void Tree::reset(const int64_t* variables, int64_t count, int fixed) {
  ++stamp_;
  handles.clear();
  for (int64_t k = 0; k < count; ++k) {
    const int v = int(variables[k]);
    Variable& x = variable(v);
    save(v), touch(v);
    std::fill_n(x.step(), 2 * x.size, 0.0);
    for (int f : x.factors) {
      if (factors_[f].listed == stamp_) continue;
      factors_[f].listed = stamp_;
      handles.push_back(factors_[f].handle);
      for (int u : factors_[f].variables) touch(u);
    }
    // A factor whose variables were all fixed is in no clique.
    if (x.fixed && !fixed) homeless_.insert(homeless_.end(), x.factors.begin(), x.factors.end());
    if (fixed >= 0) x.fixed = fixed;
  }
  std::sort(handles.begin(), handles.end());
}

void Tree::read(int64_t v, int size, double* step) {
  if (size_t(v) < variables_.size() && variables_[v].size == size)
    std::copy_n(variables_[v].step(), size, step);
  else
    std::fill_n(step, size, 0.0);
}

void Tree::commit() {
  ++transaction_;
  saved_.clear();
  newest_is_old_ = true;
}

void Tree::rollback() {
  for (int v : saved_) {
    Variable& x = variables_[v];
    std::copy_n(x.backup(), x.size, x.step());
    std::fill_n(x.announced(), x.size, std::numeric_limits<double>::quiet_NaN());
    touch(v);
  }
  commit();
}

// No exception may cross into the caller. Only allocation throws.
constexpr int64_t kOutOfMemory = -2;

template <class Function>
int64_t guarded(Function function) {
  try {
    return function();
  } catch (const std::exception&) {
    return kOutOfMemory;
  }
}

}  // namespace jg::online

using jg::online::guarded;
using jg::online::Limits;
using jg::online::Reduction;
using jg::online::Tree;

#if defined(_WIN32)
#define JG_TREE_API extern "C" __declspec(dllexport)
#else
#define JG_TREE_API extern "C" __attribute__((visibility("default")))
#endif

JG_TREE_API Tree* jaxlie_graph_tree_new() {
  Tree* tree = nullptr;
  guarded([&] { return tree = new Tree, 0; });
  return tree;
}

JG_TREE_API void jaxlie_graph_tree_delete(Tree* tree) { delete tree; }

JG_TREE_API int64_t jaxlie_graph_tree_put(Tree* tree, int64_t n, const int64_t* handles,
                                          const int64_t* variables, const int64_t* sizes,
                                          int64_t count, int64_t height, int64_t robust,
                                          const double* rows, int64_t stride, double reweight) {
  return guarded([&] {
    for (int64_t k = 0; k < n; ++k)
      tree->put(handles[k], variables + k * count, sizes, int(count), int(height), robust,
                rows + k * stride, reweight);
    return 0;
  });
}

JG_TREE_API int64_t jaxlie_graph_tree_put_dense(Tree* tree, int64_t handle, const int64_t* variables,
                                                const int64_t* sizes, int64_t count,
                                                const double* hessian, const double* gradient,
                                                int64_t anchors, int64_t is_linear) {
  return guarded([&] {
    tree->put_dense(handle, variables, sizes, int(count), hessian, gradient, anchors, is_linear);
    return 0;
  });
}

JG_TREE_API int64_t jaxlie_graph_tree_drop(Tree* tree, int64_t n, const int64_t* handles) {
  return guarded([&] {
    for (int64_t k = 0; k < n; ++k) tree->drop(handles[k]);
    return 0;
  });
}

// Returns the number of handles found.
JG_TREE_API int64_t jaxlie_graph_tree_reset(Tree* tree, int64_t n, const int64_t* variables,
                                            int64_t fixed) {
  return guarded([&] {
    tree->far.clear();
    tree->reset(variables, n, int(fixed));
    return int64_t(tree->handles.size());
  });
}

JG_TREE_API void jaxlie_graph_tree_read(Tree* tree, int64_t n, const int64_t* variables,
                                        int64_t size, double* steps) {
  for (int64_t k = 0; k < n; ++k) tree->read(variables[k], int(size), steps + k * size);
}

// `counts` receives those of the variables eliminated, the far variables and the handles found.
JG_TREE_API int64_t jaxlie_graph_tree_solve(Tree* tree, const Limits* limits, int64_t* counts) {
  return guarded([&] {
    const int status = tree->solve(*limits);
    counts[0] = tree->eliminated;
    counts[1] = int64_t(tree->far.size());
    counts[2] = int64_t(tree->handles.size());
    return status;
  });
}

// The far variables that the last call found, then its handles.
JG_TREE_API void jaxlie_graph_tree_found(Tree* tree, int64_t* found) {
  found = std::copy(tree->far.begin(), tree->far.end(), found);
  std::copy(tree->handles.begin(), tree->handles.end(), found);
}

JG_TREE_API void jaxlie_graph_tree_commit(Tree* tree) { tree->commit(); }

JG_TREE_API int64_t jaxlie_graph_tree_rollback(Tree* tree) {
  return guarded([&] { return tree->rollback(), 0; });
}

JG_TREE_API void jaxlie_graph_tree_diagonal_blocks(Tree* tree, int64_t n, const int64_t* variables,
                                                   int64_t size, double* blocks) {
  for (int64_t k = 0; k < n; ++k) tree->diagonal_block(int(variables[k]), blocks + k * size * size);
}

// A joint covariance for each of n sets of `count` variables, and then their largest inflation.
JG_TREE_API int64_t jaxlie_graph_tree_covariances(Tree* tree, int64_t n, const int64_t* variables,
                                                  const int64_t* sizes, int64_t count,
                                                  double* found) {
  return guarded([&] {
    const int64_t side = std::accumulate(sizes, sizes + count, int64_t(0));
    double inflation = 0;
    for (int64_t k = 0; k < n; ++k, variables += count, found += side * side)
      inflation = std::max(inflation, tree->covariance(variables, sizes, int(count), found));
    *found = inflation;
    return 0;
  });
}

JG_TREE_API int64_t jaxlie_graph_tree_reduce(Tree* tree, const int64_t* handles, int64_t n,
                                             const int64_t* kept, const int64_t* sizes,
                                             int64_t count, const Limits* limits,
                                             double* information, double* gradient,
                                             double* diagonal, Reduction* rest) {
  return guarded([&] {
    *rest = tree->reduce(handles, n, kept, sizes, int(count), *limits, information, gradient, diagonal);
    return 0;
  });
}

JG_TREE_API int64_t jaxlie_graph_tree_carry(Tree* tree, const int64_t* variables,
                                            const int64_t* first_rows, int64_t count,
                                            int64_t columns, double* motions) {
  return guarded([&] { return tree->carry(variables, first_rows, count, int(columns), motions), 0; });
}
