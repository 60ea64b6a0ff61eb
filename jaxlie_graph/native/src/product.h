// A KKT matrix [H Aᵀ; A 0] times (x, y), from dense rows, with sums in float64.
#pragma once
#include <algorithm>
#include <vector>

#include "kernel.h"

namespace jg {

// H is Σ (JᵀJ + S) over the terms, but from `split` on, their J are the rows of A.
template <class T>
struct Product {
  const Plan* plan;
  const Term* terms;
  Index split;
  const int64_t* entry_start;  // [terms] where each term's entries begin in y
  const T *x, *y;              // null for zeros
  T *top, *bottom;             // null if not wanted
};

class ProductSpace {
 public:
  ProductSpace(const Plan& p, int64_t width) : sums_(p.vector_size), own_(width), pull_(width) {}

  // `bottom` must hold zeros.
  template <class T>
  void multiply(const Product<T>& job) {
    const Plan& p = *job.plan;
    std::fill(sums_.begin(), sums_.end(), 0.0);
    for (Index t = job.x && job.top ? 0 : job.split; t < p.terms; ++t) {
      const Index slots = p.slot_start[t + 1] - p.slot_start[t];
      for (Index row = 0, at = p.term_start[t]; at < p.term_start[t + 1]; ++row, at += slots)
        add_row(job, t, row, p.slot_blocks + at, slots);
    }
    if (job.top) std::copy(sums_.begin(), sums_.end(), job.top);
  }

 private:
  template <class T>
  double times_own(const T* numbers, Index width) const {
    double sum = 0;
    for (Index j = 0; j < width; ++j) sum += numbers[j] * own_[j];
    return sum;
  }

  template <class T>
  void pull_along(const T* numbers, Index width, double force) {
    for (Index j = 0; j < width; ++j) pull_[j] += numbers[j] * force;
  }

  template <class T>
  void add_row(const Product<T>& job, Index t, Index row, const Index* blocks, Index slots) {
    const Plan& p = *job.plan;
    const Index* sizes = p.slot_sizes + p.slot_start[t];
    Index width = 0;
    for (Index k = 0; k < slots; ++k)
      for (Index j = 0; j < sizes[k]; ++j, ++width) {
        own_[width] = job.x && blocks[k] >= 0 ? job.x[p.source[blocks[k]] + j] : 0;
        pull_[width] = 0;
      }

    const Rowwise &jacobians = job.terms[t].jacobians, &elements = job.terms[t].elements;
    for (Index i = 0; jacobians.data && i < jacobians.height; ++i) {
      const int64_t entry = int64_t{row} * jacobians.height + i;
      const T* numbers = static_cast<const T*>(jacobians.data) + entry * width;
      double force = job.x ? times_own(numbers, width) : 0;
      if (t >= job.split) {
        if (job.bottom) job.bottom[job.entry_start[t] + entry] = T(force);
        force = job.y ? job.y[job.entry_start[t] + entry] : 0;
      }
      if (job.top) pull_along(numbers, width, force);
    }
    if (!job.top) return;
    for (Index i = 0; job.x && elements.data && i < width; ++i)
      pull_along(static_cast<const T*>(elements.data) + (int64_t{row} * width + i) * width, width, own_[i]);
    for (Index k = 0, column = 0; k < slots; column += sizes[k++])
      for (Index j = 0; blocks[k] >= 0 && j < sizes[k]; ++j)
        sums_[p.source[blocks[k]] + j] += pull_[column + j];
  }

  std::vector<double> sums_, own_, pull_;
};

}  // namespace jg
