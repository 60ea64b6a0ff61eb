// A KKT matrix [H Aᵀ; A 0] times (x, y), from dense rows, with sums in float64.
#pragma once
#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "kernel.h"

#define JG_ALONG_ROW(j) _Pragma("GCC unroll 16") for (Index j = 0; j < width; ++j)

namespace jg {

// H is Σ (JᵀJ + S) over the terms, but from `split` on, their J are the rows of A.
template <class T>
struct Product {
  const Plan* plan;
  const Term* terms;
  Index split;
  const int64_t* entry_start;  // [terms] where each term's entries begin in y
  const T *x, *y;              // null for zeros
  bool has_top;
  T* bottom;            // null if not wanted
  int64_t part, parts;  // of each term's rows
};

class ProductSpace {
 public:
  ProductSpace(int64_t size, int64_t width) : sums_(new double[size]), row_(2 * width), places_(width) {}

  // The top that the last product's rows give.
  const double* sums() const { return sums_.get(); }

  template <class T>
  void multiply(const Product<T>& job) {
    const Plan& p = *job.plan;
    if (job.has_top) std::fill_n(sums_.get(), p.vector_size, 0.0);
    for (Index t = job.x && job.has_top ? 0 : job.split; t < p.terms; ++t) {
      Index width = 0;
      for (Index k = p.slot_start[t]; k < p.slot_start[t + 1]; ++k) width += p.slot_sizes[k];
      add_of_width(job, t, width, std::make_integer_sequence<Index, kUnrolled>());
    }
  }

 private:
  static constexpr Index kUnrolled = 16;  // rows up to this width stay in registers

  template <class T, Index... kLess>
  void add_of_width(const Product<T>& job, Index t, Index width, std::integer_sequence<Index, kLess...>) {
    if (!((width == kLess + 1 && (add_term<kLess + 1>(job, t, width), true)) || ...)) add_term<0>(job, t, width);
  }

  template <Index kWidth, class T>
  void add_term(const Product<T> job, Index t, Index any_width) {
    const Plan& p = *job.plan;
    const Index width = kWidth ? kWidth : any_width, slots = p.slot_start[t + 1] - p.slot_start[t];
    const Index *sizes = p.slot_sizes + p.slot_start[t], height = job.terms[t].jacobians.height;
    const T* jacobian = static_cast<const T*>(job.terms[t].jacobians.data);
    const T* element = job.x && job.has_top ? static_cast<const T*>(job.terms[t].elements.data) : nullptr;
    double fixed[2 * kWidth + 1], *__restrict own = kWidth ? fixed : row_.data(), *__restrict pull = own + width;
    Index* __restrict places = places_.data();
    const int64_t rows = (p.term_start[t + 1] - p.term_start[t]) / slots;
    const int64_t first_row = job.part * rows / job.parts, last_row = (job.part + 1) * rows / job.parts;
    int64_t entry = job.entry_start[t] + first_row * height;
    if (jacobian) jacobian += first_row * height * width;
    if (element) element += first_row * width * width;

    for (int64_t at = p.term_start[t] + first_row * slots; at < p.term_start[t] + last_row * slots; at += slots) {
      for (Index k = 0, column = 0; k < slots; ++k) {
        const Index block = p.slot_blocks[at + k], first = block < 0 ? -sizes[k] : p.source[block];
        for (Index j = 0; j < sizes[k]; ++j) places[column++] = first + j;  // negative if held
      }
      JG_ALONG_ROW(j) own[j] = job.x && places[j] >= 0 ? job.x[places[j]] : 0, pull[j] = 0;
      for (Index i = 0; jacobian && i < height; ++i, ++entry, jacobian += width) {
        double force = 0;
        if (job.x) {
          JG_ALONG_ROW(j) force += jacobian[j] * own[j];
        }
        if (t >= job.split) {
          if (job.bottom) job.bottom[entry] = T(force);
          force = job.y ? job.y[entry] : 0;
        }
        if (!job.has_top) continue;
        JG_ALONG_ROW(j) pull[j] += jacobian[j] * force;
      }
      for (Index i = 0; element && i < width; ++i, element += width) {
        const double force = places[i] >= 0 ? job.x[places[i]] : 0;
        JG_ALONG_ROW(j) pull[j] += element[j] * force;
      }
      if (!job.has_top) continue;
      JG_ALONG_ROW(j) if (places[j] >= 0) sums_[places[j]] += pull[j];
    }
  }

  std::unique_ptr<double[]> sums_;
  std::vector<double> row_;
  std::vector<Index> places_;
};

}  // namespace jg

#undef JG_ALONG_ROW
