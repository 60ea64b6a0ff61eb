// What the tree's factor says of a few variables: their covariance, and their Schur complement.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>

#include "online_solve.h"

namespace jg::online {

inline void Tree::diagonal_block(int v, double* block) {
  const int size = variables_[v].size;
  std::fill_n(block, size * size, 0.0);
  for (int f : variables_[v].factors) {
    Factor& factor = factors_[f];
    int first = 0;
    for (size_t k = 0; factor.variables[k] != v; ++k) first += variables_[factor.variables[k]].size;
    for (int a = 0; a < size; ++a)
      for (int b = 0; b < size; ++b) block[a * size + b] += factor.information(first + a, first + b);
  }
}

// The covariance is YᵀY, where LY holds the variables' columns of the identity. Y is zero but in the
// cliques between them and the root.
inline double Tree::covariance(const int64_t* asked, const int64_t* sizes, int count, double* found) {
  ++stamp_;
  std::vector<Clique*> path;  // parents before children
  size_t columns = 0, rows = 0;
  for (int k = 0; k < count; ++k) {
    const Variable& x = variable(asked[k]);
    if (!x.fixed && !x.clique) return std::numeric_limits<double>::infinity();
    columns += sizes[k];
    const size_t known = path.size();
    for (Clique* c = x.clique; c && c->on_top != stamp_; c = c->parent) {
      c->on_top = stamp_;
      path.push_back(c);
      for (int v : c->own) variables_[v].place = int(rows), rows += variables_[v].size;
    }
    std::reverse(path.begin() + known, path.end());
  }
  std::vector<double> y(columns * rows), scales(columns);
  for (size_t k = 0, column = 0; k < size_t(count); column += sizes[k++])
    for (int i = 0; variables_[asked[k]].clique && i < sizes[k]; ++i) {
      y[(column + i) * rows + variables_[asked[k]].place + i] = 1;
      scales[column + i] = variables_[asked[k]].scale()[i];
    }

  for (auto next = path.rbegin(); next != path.rend(); ++next) {
    const Clique& clique = **next;
    list_rows(clique.own, clique.separator);
    scratch_.resize(std::max(scratch_.size(), size_t(clique.size)));
    for (size_t c = 0; c < columns; ++c) {
      double *const whole = &y[c * rows], *const part = scratch_.data();
      for (int i = 0; i < clique.size; ++i) part[i] = whole[rows_[i]];
      for (int j = 0; j < clique.pivots; ++j) {
        if (part[j] == 0) continue;
        const double* column = &clique.front[size_t(j) * clique.side];
        const double solved = part[j] *= column[j];
        for (int i = j + 1; i < clique.size; ++i) part[i] -= solved * column[i];
      }
      for (int i = 0; i < clique.size; ++i) whole[rows_[i]] = part[i];
    }
  }
  double inflation = 0;
  for (size_t a = 0; a < columns; ++a) {
    for (size_t b = 0; b <= a; ++b) {
      double sum = 0;
      for (size_t i = 0; i < rows; ++i) sum += y[a * rows + i] * y[b * rows + i];
      found[a * columns + b] = found[b * columns + a] = sum;
    }
    inflation = std::max(inflation, found[a * columns + a] * scales[a] * scales[a]);
  }
  return inflation;
}

// Marks and lists the cliques whose subtrees eliminate only leaving variables, from their factors as
// they stand. Such a subtree already holds its share of the Schur complement.
inline std::vector<Clique*> Tree::reusable_cliques(const List& factors, const List& leaving,
                                                   double pivot) {
  std::vector<Clique*> found;
  for (int v : leaving)
    if (Clique* c = variables_[v].clique; c && c->reusable != stamp_)
      c->reusable = stamp_, found.push_back(c);
  auto is_usable = [&](const Clique* c) { return c && c->reusable == stamp_; };
  auto give_up = [&](Clique* c) {
    for (; is_usable(c); c = c->parent) c->reusable = 0;
  };
  auto leaves_unchanged = [&](int v) {
    const Variable& x = variables_[v];
    return x.on_top == stamp_ && x.kept != stamp_ && !x.dirty;
  };
  for (Clique* c : found) {
    bool holds = !c->separator.empty() && std::all_of(c->own.begin(), c->own.end(), leaves_unchanged) &&
                 std::all_of(c->children.begin(), c->children.end(), is_usable);
    // The front has each pivot's inverse root.
    for (int j = 0; holds && j < c->pivots; ++j)
      holds = pivot * c->diagonal[j] * std::pow(c->front[size_t(j) * c->side + j], 2) < 1;
    if (!holds) give_up(c);
  }
  // A solve gives a fixed variable no rows.
  auto needs_rows = [&](int v) { return variables_[v].fixed && !is_fixed(v); };
  for (int f : factors)
    if (const List& on = factors_[f].variables; std::any_of(on.begin(), on.end(), needs_rows))
      for (int v : on) give_up(variables_[v].clique);
  found.erase(std::remove_if(found.begin(), found.end(), std::not_fn(is_usable)), found.end());
  return found;
}

// What `reduce` must eliminate again, with the kept variables first, and the subtrees that it need not.
inline Tree::Top Tree::find_leaving(const List& factors, const List& kept, double pivot) {
  Top top;
  List leaving;
  for (int v : kept) variables_[v].kept = variables_[v].on_top = stamp_;
  for (int f : factors)
    for (int v : factors_[f].variables)
      if (Variable& x = variables_[v]; x.on_top != stamp_ && !x.fixed)
        x.on_top = stamp_, leaving.push_back(v);
  for (Clique* clique : reusable_cliques(factors, leaving, pivot)) {
    for (int f : clique->factors) factors_[f].on_top = stamp_;
    if (clique->parent->reusable != stamp_) top.orphans.push_back(clique);
  }
  top.variables = kept;
  for (int v : leaving)
    if (const Clique* c = variables_[v].clique; !c || c->reusable != stamp_) top.variables.push_back(v);
  for (int f : factors)
    if (factors_[f].on_top != stamp_) top.factors.push_back(f);
  return top;
}

// The kept variables make a new root, which is assembled and not eliminated. The tree stays as it is.
inline Reduction Tree::reduce(const int64_t* leaving, int64_t factors, const int64_t* kept,
                              const int64_t* sizes, int count, const Limits& limits,
                              double* information, double* gradient, double* diagonal) {
  ++stamp_;
  reduced_.clear();
  for (; !reordered_.empty(); reordered_.pop_back()) recycle(std::move(reordered_.back()));
  for (int k = 0; k < count; ++k) resize(kept[k], int(sizes[k]));
  List named;
  for (int64_t k = 0; k < factors; ++k)
    if (const auto entry = by_handle_.find(leaving[k]); entry != by_handle_.end())
      named.push_back(entry->second);
  Top top = find_leaving(named, List(kept, kept + count), limits.pivot);
  plan(top, count);
  Reduction reduction;
  reduction.eliminated = double(top.variables.size() - count);
  reordered_ = std::move(top.fresh);
  Clique& root = *reordered_.back();
  for (auto& clique : reordered_) {
    assemble(*clique);
    if (clique.get() != &root) factorize(*clique, limits, true);
  }

  // A component that only leaves has a root of its own.
  for (auto& clique : reordered_)
    if (clique.get() != &root && clique->separator.empty()) reduced_.push_back(clique.get());
  reduced_.insert(reduced_.end(), root.children.begin(), root.children.end());
  for (size_t k = 0; k < reduced_.size(); ++k) {
    const Clique& clique = *reduced_[k];
    reduced_.insert(reduced_.end(), clique.children.begin(), clique.children.end());
    for (int j = 0; j < clique.pivots; ++j) {
      const double* column = &clique.front[size_t(j) * clique.side];
      reduction.explained += 0.5 * column[clique.size] * column[clique.size];
      reduction.log_determinant -=
          column[j] ? 2 * std::log(column[j]) : std::numeric_limits<double>::infinity();
    }
    reduction.unknowns += clique.pivots;
  }
  const size_t n = root.size, side = root.side;
  constexpr size_t kTile = 16;  // so that the mirrored half is written a cache line at a time
  for (size_t first = 0; first < n; first += kTile)
    for (size_t b = first; b < n; ++b)
      for (size_t a = first; a <= b && a < first + kTile; ++a)
        information[a * n + b] = information[b * n + a] = root.front[a * side + b];
  for (size_t a = 0; a < n; ++a) gradient[a] = -root.front[a * side + n];
  std::copy_n(root.diagonal.data(), n, diagonal);
  reduction.anchored = root.anchored;
  recycle(std::move(reordered_.back()));
  reordered_.pop_back();
  return reduction;
}

inline void Tree::carry(const int64_t* variables, const int64_t* first_rows, int64_t count,
                        int columns, double* motions) {
  for (int64_t k = 0; k < count; ++k) variable(variables[k]).place = int(first_rows[k]);
  for (const Clique* next : reduced_) {
    const Clique& clique = *next;
    list_rows(clique.own, clique.separator);
    for (int j = clique.pivots - 1; j >= 0; --j) {
      const double* column = &clique.front[size_t(j) * clique.side];
      double* const target = motions + size_t(rows_[j]) * columns;
      for (int i = j + 1; i < clique.size; ++i) {
        const double *source = motions + size_t(rows_[i]) * columns, weight = column[i] * column[j];
        for (int c = 0; c < columns; ++c) target[c] -= weight * source[c];
      }
    }
  }
}

}  // namespace jg::online
