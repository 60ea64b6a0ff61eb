// From an order to supernodes in postorder. linear/_plan.py does the same where there is no kernel.
#pragma once

#include <numeric>
#include <tuple>

#include "plan_order.h"

namespace jg::planning {

// As `Plan` in linear/_plan.py, with the graph's vertices for blocks.
struct Tree {
  List order, first, row_start, rows, parent;
};

struct Merging {
  int64_t max_width, overhead_flops, scatter_flops, max_entries;
  bool joins_twins;
};

inline List starts(const List& counts) {
  List offsets(counts.size() + 1);
  std::partial_sum(counts.begin(), counts.end(), offsets.begin() + 1);
  return offsets;
}

// Columns in the given order, each with its structure, and merged into their parents where it pays.
struct Columns {
  std::vector<int64_t> begin;  // of each one's structure in `rows`, and the end
  List rows, parent, top;      // `top` is the last column of each one's supernode
  List closed;                 // those last columns, children before parents

  // False as soon as the factor is over the limit.
  bool find(const Graph& graph, const List& order, const Merging& rule) {
    const Index n = graph.count();
    List rank(n), mark(n, -1), first_child(n, -1), sibling(n), width(n), height(n), children, twin_mark(n, -1);
    std::vector<uint64_t> hash(n);  // of each one's structure
    for (Index j = 0; j < n; ++j) rank[order[j]] = j;
    begin.assign(n + 1, 0), parent.assign(n, -1), top.resize(n);
    int64_t entries = 0;
    for (Index j = 0; j < n; ++j) {
      const auto add = [&](Index row) {
        if (row <= j || mark[row] == j) return;
        mark[row] = j, height[j] += graph.sizes[order[row]];
        hash[j] += mixed(row);
        if (parent[j] < 0 || row < parent[j]) parent[j] = row;
        rows.push_back(row);
      };
      for (Index e = graph.start[order[j]]; e < graph.start[order[j] + 1]; ++e)
        add(rank[graph.neighbours[e]]);
      children.clear();
      for (Index c = first_child[j]; c >= 0; c = sibling[c]) {
        children.push_back(c);
        for (int64_t e = begin[c]; e < begin[c + 1]; ++e) add(rows[e]);
      }
      begin[j + 1] = rows.size(), top[j] = j, width[j] = graph.sizes[order[j]];
      entries += int64_t{width[j]} * (width[j] + height[j]);
      if (entries > rule.max_entries) return false;

      const auto key = [&](Index c) { return std::tuple(height[c], rule.joins_twins ? hash[c] : 0, c); };
      std::sort(children.begin(), children.end(), [&](Index a, Index b) { return key(a) > key(b); });
      Index last = -1;  // the child that was closed last
      for (Index c : children) {
        const int64_t w = width[c], h = height[c], front = width[j] + height[j];
        const int64_t added = w * (front * front - h * h + w * (front - h));
        if (width[j] + w <= rule.max_width && added <= rule.overhead_flops + rule.scatter_flops * h * h)
          top[c] = j, entries += w * (front - h), width[j] += w;
        else if (rule.joins_twins && last >= 0 && hash[last] == hash[c] && are_worth_joining(width[last] + w, h) &&
                 are_twins(last, c, twin_mark))
          top[c] = last, entries += w * width[last], width[last] += w;
        else
          closed.push_back(last = c);
      }
      if (parent[j] < 0)
        closed.push_back(j);
      else
        sibling[j] = first_child[parent[j]], first_child[parent[j]] = j;
    }
    for (Index j = n; j--;) top[j] = top[top[j]];
    return true;
  }

 private:
  static uint64_t mixed(uint64_t x) { return x = (x + 1) * 0x9e3779b97f4a7c15, x * (x ^ x >> 32); }

  // Twins are siblings of one structure, such as points that the same cameras see. Joined, they
  // make one deep product of many shallow ones, at the price of the zeros between them.
  static bool are_worth_joining(int64_t width, int64_t below) {
    constexpr int64_t kDeepEnough = 12;
    return width <= kDeepEnough && 2 * width <= below;
  }

  bool are_twins(Index a, Index b, List& mark) const {
    for (int64_t e = begin[a]; e < begin[a + 1]; ++e) mark[rows[e]] = a;
    const auto is_marked = [&](Index row) { return mark[row] == a; };
    return begin[a + 1] - begin[a] == begin[b + 1] - begin[b] &&
           std::all_of(rows.begin() + begin[b], rows.begin() + begin[b + 1], is_marked);
  }
};

// Renumber so that each supernode, and each subtree, is one run of positions.
inline Tree in_postorder(const Columns& columns, const List& order) {
  const Index n = Index(order.size()), total = Index(columns.closed.size());
  List number(n), parent(total), descendants(total + 1, 1), place(total + 1, -1), room(total + 1);
  for (Index s = 0; s < total; ++s) number[columns.closed[s]] = s;
  for (Index s = 0; s < total; ++s) {
    const Index above = columns.parent[columns.closed[s]];
    parent[s] = above < 0 ? total : number[columns.top[above]];
    descendants[parent[s]] += descendants[s];
  }
  room[total] = total;
  for (Index s = total; s--;) {
    place[s] = room[s] = room[parent[s]] - 1;
    room[parent[s]] -= descendants[s];
  }

  Tree tree = {List(n), {}, {0}, {}, List(total)};
  List counts(total), position(n), last_column(total);
  for (Index j = 0; j < n; ++j) ++counts[place[number[columns.top[j]]]];
  List next = tree.first = starts(counts);
  for (Index j = 0; j < n; ++j) tree.order[position[j] = next[place[number[columns.top[j]]]]++] = order[j];
  for (Index s = 0; s < total; ++s)
    last_column[place[s]] = columns.closed[s], tree.parent[place[s]] = place[parent[s]];
  for (Index j : last_column) {
    for (int64_t e = columns.begin[j]; e < columns.begin[j + 1]; ++e)
      tree.rows.push_back(position[columns.rows[e]]);
    std::sort(tree.rows.begin() + tree.row_start.back(), tree.rows.end());
    tree.row_start.push_back(Index(tree.rows.size()));
  }
  return tree;
}

}  // namespace jg::planning
