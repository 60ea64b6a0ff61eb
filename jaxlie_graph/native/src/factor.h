// Left-looking supernodal Cholesky. Each panel is assembled, updated and factored by one thread, in
// a fixed order, so the result does not depend on how many threads run.
#pragma once

#include <sched.h>

#include "simd.h"

namespace jg {
namespace {

// A vector of float64 from `at` on, with zeros for what lies past the end of the array.
template <class T>
JG_INLINE Simd<double>::Vector load_widened(const T* at, const void* end) {
  constexpr int lanes = Simd<double>::lanes;
  typedef T Narrow __attribute__((vector_size(lanes * sizeof(T))));
  Narrow found = {};
  const int64_t left = static_cast<const T*>(end) - at;
  if (__builtin_expect(left >= lanes, true)) __builtin_memcpy(&found, at, sizeof found);
  else for (int k = 0; k < left; ++k) found[k] = at[k];
  return __builtin_convertvector(found, Simd<double>::Vector);
}

template <class T>
JG_INLINE void widen(const T* data, int64_t count, const void* end, double* spare) {
  for (int64_t k = 0; k < count; k += Simd<double>::lanes) Simd<double>::store(spare + k, load_widened(data + k, end));
}

// The Jacobians of `stacked` rows in float64, with room to read whole vectors past its end.
template <class T>
JG_INLINE const double* widened(const Rowwise& rows, Index row, Index stacked, double* spare) {
  const int64_t each = int64_t{rows.height} * rows.width, count = stacked * each;
  const T* data = static_cast<const T*>(rows.data) + row * each;
  if constexpr (sizeof(T) == sizeof(double))
    if (static_cast<const T*>(rows.end) - data >= count + kSlack) return data;
  widen(data, count, rows.end, spare);
  return spare;
}

// Add what one slot's columns get from a row's sparse Jacobian. `blocks` are those of the row.
template <class T>
void assemble_sparse(const Term& term, Index row, const Index* blocks, Index own_slot, double* target,
                     Index ld, const Scratch& work) {
  const T* data = static_cast<const T*>(term.jacobians.data) + int64_t{row} * term.jacobians.width;
  for (const Index* at = term.structure; at < term.structure_end;) {
    const Index height = at[0], width = at[1], *const runs = at + 3;
    at = runs + 3 * at[2];
    Index n_chunks = 0, n_columns = 0, from = 0;
    for (const Index* run = runs; run < at; from += run[2], run += 3) {
      if (blocks[run[0]] >= blocks[own_slot])
        n_chunks = add_rows<double>(work.chunks, n_chunks, from, work.place[blocks[run[0]]] + run[1], run[2]);
      for (Index j = 0; run[0] == own_slot && j < run[2]; ++j)
        work.columns[n_columns++] = {from + j, int64_t{run[1] + j} * ld};
    }
    if (n_columns) {
      widen(data, height * width, term.jacobians.end, work.numbers);
      accumulate<double>({work.numbers, width, work.numbers, width, height, target, 1}, work.chunks,
                         n_chunks, work.columns, n_columns);
    }
    data += height * width;
  }
}

// Where a slot starts among all of its term's columns, and among those as shared as it is.
struct SlotStart {
  int64_t all = 0, alike = 0;
  JG_INLINE SlotStart(const Plan& p, Index t, Index slot) {
    const Index *sizes = p.slot_sizes + p.slot_start[t], *shared = p.slot_shared + p.slot_start[t];
    for (Index k = 0; k < slot; ++k) all += sizes[k], alike += shared[k] == shared[slot] ? sizes[k] : 0;
  }
};

// The part of one row's element between slots a and b: at[j * over_a + i * over_b].
template <class T>
struct ElementPart {
  T* at;
  int64_t over_a, over_b;
  bool in_corner;

  JG_INLINE ElementPart(const Plan& p, const Term& term, Index t, int64_t row, Index a, Index b) {
    const Index* shared = p.slot_shared + p.slot_start[t];
    const SlotStart first(p, t, a), second(p, t, b);
    in_corner = shared[a] && shared[b];
    const Rowwise& held = in_corner ? term.corner : term.elements;
    const int64_t width = held.width;
    over_a = shared[a] && !in_corner ? 1 : width, over_b = shared[a] && !in_corner ? width : 1;
    at = static_cast<T*>(const_cast<void*>(held.data)) +
         (in_corner   ? first.alike * width + second.alike
          : shared[a] ? (row * held.height + second.alike) * width + first.all
                      : (row * held.height + first.alike) * width + second.all);
  }
};

// Add what one slot's columns get from a row's element, and from the corner if it `is_first`.
template <class T>
void assemble_bordered(const Plan& p, const Term& term, Index t, Index row, const Index* blocks,
                       Index own_slot, bool is_first, double* target, int64_t ld, const Scratch& work) {
  const Index* sizes = p.slot_sizes + p.slot_start[t];
  for (Index slot = 0; slot < p.slot_start[t + 1] - p.slot_start[t]; ++slot) {
    if (blocks[slot] < blocks[own_slot]) continue;
    const ElementPart<const T> part(p, term, t, row, own_slot, slot);
    for (Index j = 0; j < sizes[own_slot] && (is_first || !part.in_corner); ++j)
      for (Index i = 0; i < sizes[slot]; ++i)
        target[j * ld + work.place[blocks[slot]] + i] += part.at[j * part.over_a + i * part.over_b];
  }
}

// In the order of elimination, rows lie all over their arrays, where the processor foresees nothing.
template <class T>
JG_INLINE void prefetch_row(const Plan& p, const Term* terms, Index incidence) {
  constexpr int64_t kLine = 64, kMostBytes = 1024;
  if (incidence >= p.incidence_start[p.blocks]) return;
  const Index entry = p.incidences[incidence];
  Index t = 0;
  while (entry >= p.term_start[t + 1]) ++t;
  const int64_t row = uint32_t(entry - p.term_start[t]) / uint32_t(p.slot_start[t + 1] - p.slot_start[t]);
  __builtin_prefetch(p.slot_blocks + entry);
  for (int part = 0; part < 2; ++part) {
    const Rowwise& rows = part ? terms[t].elements : terms[t].jacobians;
    const int64_t bytes = rows.data ? sizeof(T) * rows.height * rows.width : 0;
    for (int64_t k = 0; k < bytes && k < kMostBytes; k += kLine)
      __builtin_prefetch(static_cast<const char*>(rows.data) + row * bytes + k);
  }
}

// How many consecutive rows, from that of incidence `e` on, add to the same places of this block's
// columns. So do the pixels of one pair of frames, and then they make one taller product.
JG_INLINE Index rows_alike(const Plan& p, Index t, Index block, Index e, const Index* blocks,
                           const Rowwise& jacobians) {
  const Index slots = p.slot_start[t + 1] - p.slot_start[t];
  for (Index n = 1;; ++n) {
    if (e + n == p.incidence_start[block + 1]) return n;
    const Index entry = p.incidences[e + n];
    if (entry - p.incidences[e + n - 1] != slots || entry >= p.term_start[t + 1]) return n;
    if ((n + 1) * int64_t{jacobians.height} * jacobians.width > kStackedNumbers) return n;
    for (const Index *a = blocks, *b = blocks + n * slots; a < blocks + slots; ++a, ++b)
      if (*a != *b && (*a >= block || *b >= block)) return n;
  }
}

// Add the lower triangle of every row's contribution to the columns of one block.
template <class T>
void assemble(const Plan& p, const Term* terms, Index block, double* panel, Index ld,
              const Scratch& work) {
  const Index size = p.size(block);
  double* target = panel + int64_t{work.place[block]} * ld;
  Index t = 0, cornered_term = -1, cornered_row = 0;  // the row with which a corner is added
  for (Index e = p.incidence_start[block]; e < p.incidence_start[block + 1]; ++e) {
    if (p.parallel) prefetch_row<T>(p, terms, e + 8);
    const Index entry = p.incidences[e];
    while (entry >= p.term_start[t + 1]) ++t;
    const Index slots = p.slot_start[t + 1] - p.slot_start[t];
    const Index* sizes = p.slot_sizes + p.slot_start[t];
    const Index row = uint32_t(entry - p.term_start[t]) / uint32_t(slots);
    const Index* blocks = p.slot_blocks + p.term_start[t] + row * slots;

    Index n = 0, own = 0, width = 0;
    for (Index slot = 0; slot < slots; width += sizes[slot++]) {
      if (blocks + slot == p.slot_blocks + entry) own = width;
      if (blocks[slot] >= block)
        n = add_rows<double>(work.chunks, n, width, work.place[blocks[slot]], sizes[slot]);
    }
    const Index own_slot = p.slot_blocks + entry - blocks;
    if (terms[t].corner.data) {
      if (cornered_term != t && p.slot_shared[p.slot_start[t] + own_slot]) cornered_term = t, cornered_row = row;
      assemble_bordered<T>(p, terms[t], t, row, blocks, own_slot, row == cornered_row, target, ld, work);
    } else if (terms[t].elements.data) {
      const T* data = static_cast<const T*>(terms[t].elements.data) + int64_t{row} * width * width;
      using S = Simd<double>;
      const void* const end = terms[t].elements.end;
      for (Index k = 0; k < n; ++k) {
        const Chunk chunk = work.chunks[k];
        for (int64_t j = 0; j < size; ++j) {
          double* at = target + j * ld + chunk.to;
          const auto old = S::load(at);
          S::store(at, S::head(chunk.count, old + load_widened(data + (own + j) * width + chunk.from, end), old));
        }
      }
    }
    if (terms[t].structure) {
      assemble_sparse<T>(terms[t], row, blocks, own_slot, target, ld, work);
    } else if (const Rowwise& jacobians = terms[t].jacobians; jacobians.data) {
      const bool has_more = terms[t].corner.data || terms[t].elements.data;
      const Index stacked = has_more ? 1 : rows_alike(p, t, block, e, blocks, jacobians);
      const double* data = widened<T>(jacobians, row, stacked, work.numbers);
      e += stacked - 1;
      for (Index j = 0; j < size; ++j) work.columns[j] = {own + j, int64_t{j} * ld};
      accumulate<double>({data, width, data, width, stacked * jacobians.height, target, 1},
                         work.chunks, n, work.columns, size);
    }
  }
}

// Note where each block of a supernode's panel starts.
JG_INLINE void place_rows(const Plan& p, Index s, const Scratch& work) {
  Index row = 0;
  for (Index b = p.first[s]; b < p.first[s + 1]; row += p.size(b++)) work.place[b] = row;
  for (Index e = p.row_start[s]; e < p.row_start[s + 1]; row += p.size(p.rows[e++]))
    work.place[p.rows[e]] = row;
}

// Subtract A Bᵀ of one finished descendant from supernode `s`. All three are laid out as factors.
void update(const Plan& p, const double* a, const double* b, double* target, Index s,
            const Index* triple, const Scratch& work) {
  const Index d = triple[0], ld = p.height[s];
  Index from = triple[2], n_chunks = 0, n_columns = 0;
  for (Index e = triple[1]; e < p.row_start[d + 1];) {
    const Index block = p.rows[e++], to = work.place[block];
    Index count = p.size(block);
    const bool own = block < p.first[s + 1];
    for (Index j = 0; own && j < count; ++j)
      work.columns[n_columns++] = {from + j, int64_t{to + j} * ld};
    n_chunks = add_rows<double>(work.chunks, n_chunks, from, to, count);
    from += count;
  }
  const Product<double> product = {a + p.panel[d], p.height[d],         b + p.panel[d], p.height[d],
                                   p.width(d),     target + p.panel[s], -1,             true};
  accumulate(product, work.chunks, n_chunks, work.columns, n_columns);
}

// A narrow panel, such as a point's, takes longer to fetch than to multiply.
JG_INLINE void prefetch_if_narrow(const Plan& p, const double* factor, const Index* triple) {
  constexpr Index kNarrow = 6, kLine = 8;
  const Index d = triple[0], ld = p.height[d], width = p.width(d);
  for (Index j = 0; j < width && width <= kNarrow; ++j)
    for (Index i = triple[2]; i < ld + kLine - 1; i += kLine)
      __builtin_prefetch(factor + p.panel[d] + int64_t{j} * ld + i);
}

// Factor C columns whose earlier updates are in. `a` points at their diagonal.
template <class T, int C>
bool factor_columns(T* a, Index rows, int64_t ld) {
  using S = Simd<T>;
  T l[C][C];
  JG_UNROLL for (int j = 0; j < C; ++j) {
    JG_UNROLL for (int i = j; i < C; ++i) {
      T x = a[j * ld + i];
      JG_UNROLL for (int k = 0; k < j; ++k) x -= l[i][k] * l[j][k];
      if (i == j && !(x > 0 && x - x == 0)) return false;
      a[j * ld + i] = l[i][j] = i == j ? T(1 / __builtin_sqrt(x)) : x * l[j][j];
    }
  }
  for (Index i = C; i < rows; i += S::lanes) {
    typename S::Vector x[C];
    JG_UNROLL for (int j = 0; j < C; ++j) {
      T* at = a + j * ld + i;
      const auto old = S::load(at);
      x[j] = old;
      JG_UNROLL for (int k = 0; k < j; ++k) x[j] -= x[k] * l[j][k];
      x[j] *= l[j][j];
      S::store(at, S::head(rows - i, x[j], old));
    }
  }
  return true;
}

template <class T>
bool factor_panel(T* panel, Index ld, Index width, const Scratch& work) {
  for (Index j = 0, n; j < width; j += n) {
    n = width - j >= 6 ? 6 : width - j >= 3 ? 3 : 1;
    if (j) {
      for (Index c = 0; c < n; ++c) work.columns[c] = {j + c, int64_t{j + c} * ld};
      const Index n_chunks = add_rows<T>(work.chunks, 0, j, j, ld - j);
      accumulate<T>({panel, ld, panel, ld, j, panel, -1}, work.chunks, n_chunks, work.columns, n);
    }
    const auto finish = n == 6   ? factor_columns<T, 6>
                        : n == 3 ? factor_columns<T, 3>
                                 : factor_columns<T, 1>;
    if (!finish(panel + int64_t{j} * ld + j, ld - j, ld)) return false;
  }
  return true;
}

constexpr int kSpins = 2000;  // before a waiting thread yields

// Tasks are taken in a topological order, so the awaited supernode is with a running thread.
JG_INLINE bool await(const int* done, const int* failed) {
  for (int spins = 0; !__atomic_load_n(done, __ATOMIC_ACQUIRE); ++spins) {
    if (__atomic_load_n(failed, __ATOMIC_RELAXED)) return false;
    if (spins > kSpins) sched_yield();
  }
  return true;
}

template <class T>
bool factor_supernode(const Factorization<T>& f, Index s, const Scratch& work) {
  const Plan& p = *f.plan;
  const Index ld = p.height[s];
  double* panel = f.factor + p.panel[s];
  __builtin_memset(panel, 0, sizeof(double) * (p.panel[s + 1] - p.panel[s]));
  place_rows(p, s, work);

  for (Index b = p.first[s]; b < p.first[s + 1]; ++b) {
    assemble<T>(p, f.terms, b, panel, ld, work);
    for (Index j = 0; j < p.size(b); ++j) {
      double& pivot = panel[int64_t{work.place[b] + j} * (ld + 1)];
      const double damping = f.damping[(p.source[b] + j) * f.damping_stride];
      f.diagonal[p.source[b] + j] = T(pivot);
      const double shift = f.is_relative ? damping * (pivot < 0 ? -pivot : pivot) : damping;
      pivot = pivot == 0 && shift == 0 ? 1 : pivot + shift;
    }
  }
  for (Index u = p.update_start[s]; u < p.update_start[s + 1]; ++u) {
    const Index* triple = p.updates + 3 * int64_t{u};
    if (u + 1 < p.update_start[s + 1]) prefetch_if_narrow(p, f.factor, triple + 3);
    if (!await(f.done + triple[0], f.failed)) return false;
    update(p, f.factor, f.factor, f.factor, s, triple, work);
  }
  return factor_panel(panel, ld, p.width(s), work);
}

template <class T>
void factor(const Factorization<T>& f, Index begin, Index end, const Scratch& work) {
  for (Index s = begin; s < end && !__atomic_load_n(f.failed, __ATOMIC_RELAXED); ++s) {
    if (__atomic_load_n(f.hearing, __ATOMIC_RELAXED) == kInterrupted)
      __atomic_fetch_or(f.failed, kInterrupted, __ATOMIC_RELAXED);
    else if (factor_supernode(f, s, work))
      __atomic_store_n(f.done + s, 1, __ATOMIC_RELEASE);
    else
      __atomic_fetch_or(f.failed, 1, __ATOMIC_RELAXED);
  }
}

}  // namespace
}  // namespace jg
