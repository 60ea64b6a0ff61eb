// Replacing the top of the tree, and passing the new steps down it.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

#include "online_front.h"
#include "online_tree.h"

namespace jg::online {

// So many of the newest factors' variables go last. More would spoil the ordering of a large batch.
constexpr size_t kMostKeptLast = 24;

// Errors below the top change by less than those in it. So they are worth reviewing only after one
// in the top has changed by this many standard deviations.
constexpr double kShake = 4;
// Small cliques are used again, since allocating them costs more than factoring them.
constexpr size_t kMostSpareCliques = 1024, kLargestSpareFront = 32 * 32;
// Handing an entry of a Schur complement to the parent costs about as much as so many operations.
constexpr double kCostOfHandingOn = 40;

inline std::unique_ptr<Clique> Tree::new_clique() {
  if (spare_cliques_.empty()) return std::make_unique<Clique>();
  std::unique_ptr<Clique> clique = std::move(spare_cliques_.back());
  spare_cliques_.pop_back();
  clique->own.clear(), clique->separator.clear(), clique->factors.clear(), clique->children.clear();
  clique->parent = nullptr, clique->size = 0, clique->anchored = clique->robust = false;
  return clique;
}

inline void Tree::recycle(std::unique_ptr<Clique> clique) {
  // The largest front is kept, since fresh pages cost half as much as factoring in them.
  if (clique->front.capacity() > spare_front_.capacity()) clique->front.swap(spare_front_);
  if (clique->front.capacity() > kLargestSpareFront) clique->front = std::vector<double>();
  if (spare_cliques_.size() < kMostSpareCliques) spare_cliques_.push_back(std::move(clique));
}

inline Tree::Top Tree::find_top() {
  Top top;
  auto take_variable = [&](int v) {
    if (variables_[v].on_top != stamp_ && variables_[v].live()) top.variables.push_back(v);
    variables_[v].on_top = stamp_;
  };
  auto take_factor = [&](int f) {
    if (factors_[f].on_top != stamp_ && factors_[f].handle >= 0) top.factors.push_back(f);
    factors_[f].on_top = stamp_;
  };
  for (int v : dirty_) {
    take_variable(v);
    for (Clique* c = variables_[v].clique; c && c->on_top != stamp_; c = c->parent) {
      c->on_top = stamp_;
      top.old.push_back(c);
    }
  }
  for (Clique* clique : top.old) {
    for (int v : clique->own) take_variable(v);
    for (int f : clique->factors) take_factor(f);
    for (Clique* child : clique->children)
      if (child->on_top != stamp_) top.orphans.push_back(child);
  }
  for (int f : homeless_) take_factor(f);
  return top;
}

// Order the top's variables, and give each factor and subtree to the first clique that it touches.
inline void Tree::plan(Top& top, int kept) {
  for (size_t k = newest_.size() - std::min(newest_.size(), kMostKeptLast); k < newest_.size(); ++k)
    variables_[newest_[k]].newest = stamp_;
  Ordering& ordering = ordering_;
  ordering.clear();
  for (int v : top.variables) {
    const bool last = (kept ? variables_[v].kept : variables_[v].newest) == stamp_;
    variables_[v].place = ordering.add_vertex(variables_[v].size, last);
  }
  List members;
  auto vertices = [&](const List& variables) -> const List& {
    members.clear();
    for (int v : variables)
      if (!is_fixed(v)) members.push_back(variables_[v].place);
    return members;
  };
  for (int f : top.factors) ordering.add_element(vertices(factors_[f].variables));
  for (Clique* orphan : top.orphans) ordering.add_element(vertices(orphan->separator));

  List owner(top.variables.size()), position(top.variables.size());
  int next = 0;
  auto add_clique = [&](const List& own, const List& separator) {
    for (int vertex : own) owner[vertex] = int(top.fresh.size()), position[vertex] = next++;
    Clique& clique = *top.fresh.emplace_back(new_clique());
    clique.own = own, clique.separator = separator;
  };
  ordering.run(kept > 0, add_clique);
  if (kept) {
    List first(kept);
    std::iota(first.begin(), first.end(), 0);
    add_clique(first, {});
  }
  for (auto& clique : top.fresh) {
    std::sort(clique->separator.begin(), clique->separator.end(),
              [&](int a, int b) { return position[a] < position[b]; });
    for (int& v : clique->own) v = top.variables[v];
    for (int& v : clique->separator) v = top.variables[v];
  }
  auto first_clique = [&](const List& variables) -> Clique* {
    size_t first = top.fresh.size();
    for (int vertex : vertices(variables)) first = std::min(first, size_t(owner[vertex]));
    return first < top.fresh.size() ? top.fresh[first].get() : nullptr;
  };
  for (int f : top.factors)
    if (Clique* home = first_clique(factors_[f].variables)) home->factors.push_back(f);
  for (Clique* orphan : top.orphans) first_clique(orphan->separator)->children.push_back(orphan);
  for (auto& clique : top.fresh)
    if ((clique->parent = first_clique(clique->separator)))
      clique->parent->children.push_back(clique.get());
  auto is_wide = [&](int f) { return factors_[f].is_dense && factors_[f].width > kLongestUnblocked; };
  if (std::any_of(top.factors.begin(), top.factors.end(), is_wide)) amalgamate(top, kept > 0);
}

// Round a wide dense factor lie cliques that differ by a few variables. Join each to its parent
// where the zeros cost less than its own front does (Duff and Reid, 1983).
inline void Tree::amalgamate(Top& top, bool spares_root) {
  auto scalars = [&](const List& variables) {
    double sum = 0;
    for (int v : variables) sum += variables_[v].size;
    return sum;
  };
  for (auto& clique : top.fresh) {
    Clique* const parent = clique->parent;
    const double shared = scalars(clique->separator);
    if (shared <= kLongestUnblocked || (spares_root && parent == top.fresh.back().get())) continue;
    const double whole = scalars(parent->own) + scalars(parent->separator);
    const double wasted = scalars(clique->own) * (whole * whole - shared * shared);
    if (wasted > kCostOfHandingOn * shared * shared) continue;
    auto& children = parent->children;
    children.erase(std::find(children.begin(), children.end(), clique.get()));
    children.insert(children.end(), clique->children.begin(), clique->children.end());
    parent->own.insert(parent->own.begin(), clique->own.begin(), clique->own.end());
    parent->factors.insert(parent->factors.end(), clique->factors.begin(), clique->factors.end());
    clique.reset();
  }
  top.fresh.erase(std::remove(top.fresh.begin(), top.fresh.end(), nullptr), top.fresh.end());
}

// The rows of these variables, by their places; -1 for those of a fixed one.
inline void Tree::list_rows(const List& first, const List& second) {
  rows_.clear();
  for (const List* variables : {&first, &second})
    for (int v : *variables) {
      const Variable& x = variables_[v];
      for (int i = 0; i < x.size; ++i) rows_.push_back(is_fixed(v) ? -1 : x.place + i);
    }
}

inline void Tree::add_factor(Clique& clique, Factor& factor) {
  list_rows(factor.variables);
  int free = 0;
  for (int v : factor.variables) free += !is_fixed(v);
  if (factor.is_dense) {
    clique.anchored |= factor.anchors || size_t(free) < factor.variables.size();
    return add_dense(clique, factor);
  }
  clique.anchored |= free == 1;
  clique.robust |= factor.robust;
  const int height = factor.height, width = factor.width;
  const double *jacobian = factor.jacobian(), *error = factor.error();
  for (int a = 0; a < width; ++a) {
    if (rows_[a] < 0) continue;
    double* const column = &clique.front[size_t(rows_[a]) * clique.side];
    const double before = column[rows_[a]];
    for (int k = 0; k < height; ++k) {
      const double* const row = jacobian + k * width;
      const double entry = factor.weight * row[a];
      if (entry == 0) continue;
      for (int b = 0; b < width; ++b)
        if (rows_[b] >= rows_[a]) column[rows_[b]] += entry * row[b];
      column[clique.size] -= entry * error[k];
    }
    clique.diagonal[rows_[a]] += column[rows_[a]] - before;
  }
}

inline void Tree::add_dense(Clique& clique, Factor& factor) {
  std::vector<std::pair<int, int>> entries;  // the front's row, and the factor's
  for (int a = 0; a < factor.width; ++a)
    if (rows_[a] >= 0) entries.emplace_back(rows_[a], a);
  std::sort(entries.begin(), entries.end());
  auto first = entries.begin();  // not above the diagonal; a variable may be named twice
  for (const auto& [row, a] : entries) {
    while (first->first < row) ++first;
    double* const column = &clique.front[size_t(row) * clique.side];
    const double *source = factor.hessian() + size_t(a) * factor.width, before = column[row];
    for (auto entry = first; entry != entries.end(); ++entry)
      column[entry->first] += source[entry->second];
    column[clique.size] -= factor.gradient()[a];
    clique.diagonal[row] += column[row] - before;
  }
}

inline void Tree::add_child(Clique& clique, const Clique& child) {
  list_rows(child.separator);
  const int n = int(rows_.size());
  rows_.push_back(clique.size);
  clique.anchored |= child.anchored;
  const size_t side = clique.side;
  const int* const rows = rows_.data();
  double* const front = clique.front.data();
  for (int a = 0; a < n; ++a) {
    const double* source = &child.front[size_t(child.pivots + a) * child.side + child.pivots];
    clique.diagonal[rows[a]] += child.diagonal[child.pivots + a];
    // An older subtree may have its separator in another order.
    for (int b = a; b <= n; ++b)
      front[std::min(rows[a], rows[b]) * side + std::max(rows[a], rows[b])] += source[b];
  }
}

inline void Tree::assemble(Clique& clique) {
  for (int v : clique.own) variables_[v].place = clique.size, clique.size += variables_[v].size;
  clique.pivots = clique.size;
  for (int v : clique.separator)
    variables_[v].place = clique.size, clique.size += variables_[v].size;
  clique.side = (clique.size + kPanel) / kPanel * kPanel;
  const size_t area = size_t(clique.side) * clique.side;
  if (2 * area > spare_front_.capacity() && area > kLargestSpareFront) clique.front.swap(spare_front_);
  clique.front.clear(), clique.front.resize(area);  // which is a memset, as `assign` is not
  clique.diagonal.assign(clique.size, 0);
  for (int f : clique.factors) add_factor(clique, factors_[f]);
  for (const Clique* child : clique.children) add_child(clique, *child);
}

inline int Tree::factorize(Clique& clique, const Limits& limits, bool is_semidefinite) {
  const bool loose = clique.separator.empty() && !clique.anchored && !limits.damping;
  scratch_.resize(clique.pivots);
  for (int j = 0; j < clique.pivots; ++j) {
    scratch_[j] = (loose ? limits.loose_pivot : limits.pivot) * clique.diagonal[j];
    clique.front[size_t(j) * clique.side + j] += limits.damping * clique.diagonal[j];
  }
  const int failed = eliminate(
      {clique.front.data(), clique.side, clique.pivots, scratch_.data(), is_semidefinite, &packed_});
  for (int v : clique.own)
    if (failed >= 0 && failed < variables_[v].place + variables_[v].size) return v;
  return kSolved;
}

inline void Tree::install(Top& top) {
  reduced_.clear();
  for (Clique* clique : top.old) {
    for (int v : clique->own) variables_[v].clique = nullptr;
    const size_t index = clique->index;
    cliques_.back()->index = index;
    std::swap(cliques_[index], cliques_.back());
    recycle(std::move(cliques_.back()));
    cliques_.pop_back();
  }
  for (auto& clique : top.fresh) {
    const double* diagonal = clique->diagonal.data();
    for (int v : clique->own) {
      Variable& x = variables_[v];
      x.clique = clique.get();
      for (int i = 0; i < x.size; ++i) x.scale()[i] = std::sqrt(*diagonal++);
    }
    for (Clique* child : clique->children) child->parent = clique.get();
    clique->index = cliques_.size();
    cliques_.push_back(std::move(clique));
  }
  for (int v : dirty_) variables_[v].dirty = false;
  dirty_.clear(), homeless_.clear();
}

// The steps of a clique's own variables, from its separator's. Returns whether any is too far.
inline bool Tree::substitute(Clique& clique, const Limits& limits) {
  if (scratch_.size() < size_t(clique.size)) scratch_.resize(clique.size);
  double* const steps = scratch_.data();
  double* next = steps + clique.pivots;
  for (int v : clique.separator)
    for (int i = 0; i < variables_[v].size; ++i) *next++ = variables_[v].step()[i];
  for (int j = clique.pivots - 1; j >= 0; --j) {
    const double* column = &clique.front[size_t(j) * clique.side];
    double even = column[clique.size], odd = 0;  // two sums, so that additions overlap
    int i = clique.size - 1;
    for (; i > j + 1; i -= 2) even -= column[i] * steps[i], odd -= column[i - 1] * steps[i - 1];
    if (i > j) even -= column[i] * steps[i];
    steps[j] = (even + odd) * column[j];
  }
  bool too_far = false;
  next = steps;
  for (int v : clique.own) {
    save(v);
    Variable& x = variables_[v];
    double length = 0;
    for (int i = 0; i < x.size; ++i) {
      const double step = x.step()[i] = *next++;
      length = std::max(length, std::abs(step));
      if (!(std::abs(step - x.announced()[i]) * x.scale()[i] <= limits.spread)) x.changed = stamp_;
    }
    if (x.changed == stamp_) std::copy_n(x.step(), x.size, x.announced());
    if (length > limits.near) far.push_back(v);
    too_far |= length > limits.far;
  }
  return too_far;
}

// Of a factor's error, since it was last evaluated.
inline double Tree::squared_change(Factor& factor) {
  double squared = 0;
  for (int k = 0; k < factor.height; ++k) {
    const double change = predicted(factor, k) - factor.seen()[k];
    squared += change * change;
  }
  if (!factor.is_dense || factor.is_linear) return squared;
  std::vector<double> change(factor.width);
  gather_steps(factor, change.data());
  for (int a = 0; a < factor.width; ++a) {
    const double* row = factor.hessian() + size_t(a) * factor.width;
    double sum = 0.5 * row[a] * (change[a] -= factor.seen()[a]);
    for (int b = 0; b < a; ++b) sum += row[b] * change[b];
    squared += 2 * sum * change[a];
  }
  return squared;
}

// List the factors whose errors have changed much since they were last evaluated. Returns the
// largest change, squared.
inline double Tree::review(const Clique& clique, const Limits& limits) {
  double largest = 0;
  for (int f : clique.factors) {
    Factor& factor = factors_[f];
    const double squared = squared_change(factor);
    const double limit = factor.robust ? limits.robust_review : limits.review;
    if (squared > limit * limit) handles.push_back(factor.handle);
    largest = std::max(largest, squared);
  }
  return largest;
}

inline int Tree::solve(const Limits& limits) {
  ++stamp_;
  far.clear(), handles.clear();
  Top top = find_top();
  plan(top);
  eliminated = int64_t(top.variables.size());
  // The tree is untouched until every pivot has passed.
  std::vector<Clique*> fresh;
  for (auto& clique : top.fresh) {
    assemble(*clique);
    if (const int failed = factorize(*clique, limits); failed != kSolved) return failed;
    fresh.push_back(clique.get());
  }
  install(top);

  bool too_far = false;
  double largest = 0;
  for (auto clique = fresh.rbegin(); clique != fresh.rend(); ++clique) {
    too_far |= substitute(**clique, limits);
    largest = std::max(largest, review(**clique, limits));
  }
  const bool shaken = largest > kShake * kShake;
  auto changed = [&](int v) { return variables_[v].changed == stamp_; };
  for (std::vector<Clique*>& waiting = top.orphans; !waiting.empty();) {
    Clique& clique = *waiting.back();
    waiting.pop_back();
    if (std::none_of(clique.separator.begin(), clique.separator.end(), changed)) continue;
    too_far |= substitute(clique, limits);
    if (shaken || clique.robust) review(clique, limits);
    waiting.insert(waiting.end(), clique.children.begin(), clique.children.end());
  }
  if (!too_far) far.clear();
  std::sort(handles.begin(), handles.end());
  return kSolved;
}

}  // namespace jg::online
