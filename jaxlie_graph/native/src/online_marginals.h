// What the tree's factor says of a few variables: their covariance, and their Schur complement.
#pragma once

#include <algorithm>
#include <cmath>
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

// The kept variables make the root, which is assembled and not eliminated.
inline Reduction Tree::reduce(const int64_t* sizes, int kept, const Limits& limits,
                              double* information, double* gradient, double* diagonal) {
  ++stamp_;
  for (int v = 0; v < kept; ++v) resize(v, int(sizes[v]));
  Top top = find_top(kept);
  plan(top, kept);
  Reduction reduction;
  Clique& root = *top.fresh.back();
  for (auto& clique : top.fresh) {
    assemble(*clique);
    if (clique.get() == &root) break;
    factorize(*clique, limits, true);
    for (int j = 0; j < clique->pivots; ++j) {
      const double* column = &clique->front[size_t(j) * clique->side];
      reduction.explained += 0.5 * column[clique->size] * column[clique->size];
      reduction.log_determinant -=
          column[j] ? 2 * std::log(column[j]) : std::numeric_limits<double>::infinity();
    }
    reduction.unknowns += clique->pivots;
  }
  const size_t n = root.size, side = root.side;
  root.pivots = 0;
  constexpr size_t kTile = 16;  // so that the mirrored half is written a cache line at a time
  for (size_t first = 0; first < n; first += kTile)
    for (size_t b = first; b < n; ++b)
      for (size_t a = first; a <= b && a < first + kTile; ++a)
        information[a * n + b] = information[b * n + a] = root.front[a * side + b];
  for (size_t a = 0; a < n; ++a) gradient[a] = -root.front[a * side + n];
  std::copy_n(root.diagonal.data(), n, diagonal);
  reduction.anchored = root.anchored;
  install(top);
  return reduction;
}

inline void Tree::carry(const int64_t* first_rows, int columns, double* motions) {
  for (size_t v = 0; v < variables_.size(); ++v) variables_[v].place = int(first_rows[v]);
  // After `reduce`, parents follow their children.
  for (auto next = cliques_.rbegin(); next != cliques_.rend(); ++next) {
    const Clique& clique = **next;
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
