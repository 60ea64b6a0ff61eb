// A minimum-degree ordering that keeps chosen vertices last, and the cliques that it makes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <queue>
#include <tuple>
#include <vector>

namespace jg::online {

using List = std::vector<int>;

class Ordering {
 public:
  // Start another graph, in the memory of the last.
  void clear() { count_ = stamp_ = listing_ = 0, queue_ = {}; }

  int add_vertex(int size, bool last) {
    if (count_ == int(vertices_.size())) vertices_.emplace_back();
    Vertex& vertex = vertices_[count_];
    vertex.size = size, vertex.last = last, vertex.time = 0, vertex.neighbours.clear();
    return count_++;
  }

  // Join all of these vertices to each other.
  void add_element(const List& members) {
    for (int v : members) {
      List& neighbours = vertices_[v].neighbours;
      neighbours.insert(neighbours.end(), members.begin(), members.end());
    }
  }

  // In the order of elimination, `found` gets the vertices that go together, and the later ones
  // that they are joined to. With `stops`, those that were to be last are left out.
  template <class Function>
  void run(bool stops, Function found) {
    mark_.assign(count_, 0), listed_.assign(count_, 0);
    for (int v = 0; v < count_; ++v) tidy(v), enqueue(v, 0);
    for (int now = 0; !queue_.empty();) {
      const auto [last, degree, time, v] = queue_.top();
      queue_.pop();
      if (last && stops) return;
      if (vertices_[v].time != time) continue;
      if (vertices_[v].is_untidy) {
        tidy(v), enqueue(v, ++now);
        continue;
      }
      eliminate(v, ++now);
      found(own_, vertices_[v].neighbours);
    }
  }

 private:
  static constexpr int kEliminated = -1;

  struct Vertex {
    int size = 0;
    bool last = false;
    int time = 0;            // when its neighbours last changed
    int degree = 0;          // at least, if it is untidy
    bool is_untidy = false;  // its list may repeat vertices, and hold eliminated ones
    List neighbours;
  };

  template <class Predicate>
  static void keep_if(List& list, Predicate keep) {
    size_t n = 0;
    for (int item : list)
      if (keep(item)) list[n++] = item;
    list.resize(n);
  }

  void tidy(int v) {
    listed_[v] = ++listing_;
    keep_if(vertices_[v].neighbours, [&](int u) {
      const bool repeated = listed_[u] == listing_;
      listed_[u] = listing_;
      return !repeated && vertices_[u].time != kEliminated;
    });
    vertices_[v].is_untidy = false;
  }

  // The end of a chain counts as its middle does, and ties go to what has waited longest. So a
  // chain is halved again and again, and its tree is shallow.
  void enqueue(int v, int time) {
    Vertex& vertex = vertices_[v];
    if (!vertex.is_untidy) {
      vertex.degree = 0;
      for (int u : vertex.neighbours) vertex.degree += vertices_[u].size;
    }
    vertex.time = time;
    queue_.emplace(vertex.last, std::max(vertex.degree, 2 * vertex.size), time, v);
  }

  void eliminate(int pivot, int time) {
    List& separator = vertices_[pivot].neighbours;
    own_.assign(1, pivot);
    mark_[pivot] = ++stamp_;
    for (int u : separator) mark_[u] = stamp_;
    // A camera's list of points is not read again for each of them, but when its own turn comes.
    const size_t longest_read = separator.size() < 32 ? 8 * separator.size() + 32 : SIZE_MAX;
    // A neighbour that knows nothing outside the clique goes with the pivot, at no cost in fill.
    keep_if(separator, [&](int u) {
      Vertex& vertex = vertices_[u];
      if (vertex.neighbours.size() > longest_read) return vertex.is_untidy = true;
      if (vertex.is_untidy) tidy(u);
      keep_if(vertex.neighbours, [&](int w) { return mark_[w] != stamp_; });
      const bool stays = !vertex.neighbours.empty() || vertex.last != vertices_[pivot].last;
      if (!stays) own_.push_back(u);
      return stays;
    });
    int gone = 0;
    for (int u : own_) vertices_[u].time = kEliminated, gone += vertices_[u].size;
    for (int u : separator) {
      for (int w : separator)
        if (w != u) vertices_[u].neighbours.push_back(w);
      vertices_[u].degree -= gone;
      enqueue(u, time);
    }
  }

  using Key = std::tuple<bool, int, int, int>;
  std::vector<Vertex> vertices_;
  std::priority_queue<Key, std::vector<Key>, std::greater<Key>> queue_;
  List mark_, listed_, own_;
  int count_ = 0, stamp_ = 0, listing_ = 0;
};

}  // namespace jg::online
