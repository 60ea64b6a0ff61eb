// The handlers that XLA calls. They check their buffers, and spread the work over XLA's threads.
#include "runtime.h"

namespace jg {
namespace {

using Table = ffi::Buffer<ffi::S32>;
using Output = ffi::Result<ffi::AnyBuffer>;

// The table is eight scalars, then each array as its length and its entries.
Plan read_plan(const Table& table) {
  const Index *at = table.typed_data(), *end = at + table.element_count();
  require(end - at >= 8, "the plan is cut short");
  Plan p = {};
  for (Index* field : {&p.blocks, &p.supernodes, &p.tasks, &p.terms, &p.vector_size,
                       &p.factor_size, &p.max_height, &p.parallel})
    require((*field = *at++) >= 0, "the plan has a negative size");
  const auto take = [&](int64_t length) {
    require(length >= 0 && end - at > length && *at == length, "the plan's sizes disagree");
    at += 1 + length;
    return at - length;
  };
  const int64_t blocks = p.blocks, supernodes = p.supernodes, terms = p.terms;
  p.column = take(blocks + 1);
  p.source = take(blocks);
  p.owner = take(blocks);
  p.first = take(supernodes + 1);
  p.panel = take(supernodes + 1);
  p.height = take(supernodes);
  p.row_start = take(supernodes + 1);
  p.rows = take(p.row_start[supernodes]);
  p.update_start = take(supernodes + 1);
  p.updates = take(3 * int64_t{p.update_start[supernodes]});
  p.incidence_start = take(blocks + 1);
  p.incidences = take(p.incidence_start[blocks]);
  p.term_start = take(terms + 1);
  p.slot_blocks = take(p.term_start[terms]);
  p.slot_start = take(terms + 1);
  p.slot_sizes = take(p.slot_start[terms]);
  p.task_ranges = take(2 * int64_t{p.tasks});
  require(p.panel[supernodes] == p.factor_size, "the plan's sizes disagree");
  return p;
}

template <class T>
class Workspace {
 public:
  Workspace(const Plan& p, int64_t entries, int64_t numbers)
      : place_(new Index[p.blocks]), chunks_(entries), columns_(entries), numbers_(numbers + kSlack) {}
  Scratch<T> scratch() { return {place_.get(), chunks_.data(), columns_.data(), numbers_.data()}; }

 private:
  std::unique_ptr<Index[]> place_;
  std::vector<Chunk> chunks_;
  std::vector<Column> columns_;
  std::vector<T> numbers_;
};

template <class T>
std::vector<Workspace<T>> workspaces(int64_t n, const Plan& p, int64_t entries, int64_t numbers) {
  std::vector<Workspace<T>> all;
  while (n--) all.emplace_back(p, entries, numbers);
  return all;
}

template <class T>
Batched<T> factor_buffer(const ffi::AnyBuffer& buffer, const Batch& batch, const Plan& p) {
  Batched<T> view(buffer, batch, 1);
  require(view.size() >= p.factor_size, "the factor's buffer is too small for the plan");
  return view;
}

template <class T>
Batched<T> vector_buffer(const ffi::AnyBuffer& buffer, const Batch& batch, const Plan& p) {
  Batched<T> view(buffer, batch, 1);
  require(view.size() == p.vector_size, "a vector's length differs from the plan's");
  return view;
}

ffi::AnyBuffer argument(ffi::RemainingArgs& arguments, size_t k) {
  auto buffer = arguments.get<ffi::AnyBuffer>(k);
  require(buffer.has_value(), "an argument is missing");
  return *buffer;
}

ffi::Error Factor(ffi::ThreadPool pool, bool squared, Table table, ffi::AnyBuffer damping_in,
                  ffi::RemainingArgs terms_in, Output factor_out, Output diagonal_out,
                  Output failed_out) {
  return in_precision(damping_in, [&](auto zero) {
    using T = decltype(zero);
    const Plan p = read_plan(table);
    const Batch batch(*failed_out, 0);
    const Batched<T> damping(damping_in, batch, 0);
    const auto failed = Batched<int>(*failed_out, batch, 0);
    const auto factor = factor_buffer<T>(*factor_out, batch, p).unshared(batch);
    const auto diagonal = vector_buffer<T>(*diagonal_out, batch, p).unshared(batch);

    require(terms_in.size() == size_t(p.terms), "the number of terms differs from the plan's");
    std::vector<Term<T>> terms(batch.members() * p.terms);
    int64_t entries = p.max_height, numbers = 0;
    for (Index t = 0; t < p.terms; ++t) {
      const Batched<T> term(argument(terms_in, t), batch, 3);
      Index width = 0;
      for (Index k = p.slot_start[t]; k < p.slot_start[t + 1]; ++k) width += p.slot_sizes[k];
      const int64_t slots = p.slot_start[t + 1] - p.slot_start[t];
      require(term.axis(0) * slots >= p.term_start[t + 1] - p.term_start[t] &&
                  term.axis(2) == width && (squared || term.axis(1) == width),
              "a term's shape differs from the plan's");
      for (int64_t m = 0; m < batch.members(); ++m)
        terms[m * p.terms + t] = {term[m], term.end(), Index(term.axis(1)), width};
      entries = std::max<int64_t>(entries, width);
      numbers = std::max(numbers, term.axis(1) * width);
    }

    std::vector<int> done(batch.members() * p.supernodes);
    std::vector<Factorization<T>> jobs;
    for (int64_t m = 0; m < batch.members(); ++m) {
      *failed[m] = 0;
      std::fill_n(diagonal[m], p.vector_size, zero);
      jobs.push_back({&p, terms.data() + m * p.terms, squared, *damping[m], factor[m], diagonal[m],
                      done.data() + m * p.supernodes, failed[m]});
    }
    // One large matrix is split by subtrees, and a batch by members.
    const bool split = batch.members() == 1 && p.parallel;
    const int64_t tasks = split ? p.tasks : batch.members(), workers = count_workers(pool, tasks);
    auto spaces = workspaces<T>(workers, p, entries, numbers);
    run_tasks(pool, tasks, workers, [&](int64_t task, int64_t worker) {
      const Index begin = split ? p.task_ranges[2 * task] : 0;
      const Index end = split ? p.task_ranges[2 * task + 1] : p.supernodes;
      routines(zero).factor(jobs[split ? 0 : task], begin, end, spaces[worker].scratch());
    });
  });
}

ffi::Error Solve(ffi::ThreadPool pool, Table table, ffi::AnyBuffer factor_in, ffi::AnyBuffer rhs_in,
                 Output solution_out) {
  return in_precision(factor_in, [&](auto zero) {
    using T = decltype(zero);
    const Plan p = read_plan(table);
    const Batch batch(*solution_out, 1);
    const auto factor = factor_buffer<T>(factor_in, batch, p);
    const auto rhs = vector_buffer<T>(rhs_in, batch, p);
    const auto solution = vector_buffer<T>(*solution_out, batch, p);
    const int64_t workers = count_workers(pool, batch.members());
    std::vector<std::vector<T>> local(workers, std::vector<T>(p.max_height + kSlack));
    run_tasks(pool, batch.members(), workers, [&](int64_t m, int64_t worker) {
      routines(zero).solve(p, factor[m], rhs[m], solution[m], local[worker].data());
    });
  });
}

ffi::Error Invert(ffi::ThreadPool pool, Table table, ffi::AnyBuffer factor_in, Output inverse_out) {
  return in_precision(factor_in, [&](auto zero) {
    using T = decltype(zero);
    const Plan p = read_plan(table);
    const Batch batch(*inverse_out, 1);
    const auto factor = factor_buffer<T>(factor_in, batch, p);
    const auto inverse = factor_buffer<T>(*inverse_out, batch, p);
    const int64_t workers = count_workers(pool, batch.members());
    auto spaces = workspaces<T>(workers, p, p.max_height, int64_t{p.max_height} * p.max_height);
    run_tasks(pool, batch.members(), workers, [&](int64_t m, int64_t worker) {
      routines(zero).invert(p, factor[m], inverse[m], spaces[worker].scratch());
    });
  });
}

// The first registers hold the constants. Every batch axis counts as rows.
ffi::Error Rows(ffi::ThreadPool pool, int64_t n_registers, Table table, ffi::AnyBuffer constants_in,
                ffi::RemainingArgs inputs_in, ffi::RemainingRets outputs_out) {
  return in_precision(constants_in, [&](auto zero) {
    using T = decltype(zero);
    constexpr int lanes = kRegisterBytes / sizeof(T);
    require(outputs_out.size() > 0, "a tape needs a result");
    const auto result = [&](size_t k) { return **outputs_out.get<ffi::AnyBuffer>(k); };
    const Batch batch(result(0), 1);
    require(!batch.axes().empty(), "a tape needs an axis of rows");
    std::vector<Batched<T>> inputs, outputs;
    std::vector<Index> widths;
    for (size_t k = 0; k < inputs_in.size(); ++k) inputs.emplace_back(argument(inputs_in, k), batch, 1);
    for (size_t k = 0; k < outputs_out.size(); ++k) {
      outputs.push_back(Batched<T>(result(k), batch, 1).unshared(batch));
      widths.push_back(outputs[k].size());
    }

    const auto* code = reinterpret_cast<const Instruction*>(table.typed_data());
    const Index length = table.element_count() / 5;
    const auto within = [](int64_t k, int64_t n) { return 0 <= k && k < n; };
    require(int64_t(constants_in.element_count()) <= n_registers, "too few registers");
    for (const Instruction* i = code; i < code + length; ++i) {
      const auto& buffers = i->op == kLoad ? inputs : outputs;
      require(within(i->op, kOps) && within(i->target, n_registers) &&
                  (i->op <= kStore
                       ? within(i->a, buffers.size()) && within(i->b, buffers[i->a].size())
                       : within(i->a, n_registers) && within(i->b, n_registers) &&
                             within(i->c, n_registers)),
              "an instruction is out of range");
    }

    // A task is some tens of microseconds, long enough to be worth another thread.
    const int64_t rows = batch.members(), inner = batch.axes().back();
    const int64_t per_task = lanes * (1 + 4096 / (length + 1));
    const int64_t tasks = (rows + per_task - 1) / per_task, workers = count_workers(pool, tasks / 2);
    struct alignas(64) Register {
      T lane[lanes];
    };
    struct Worker {
      std::vector<Register> registers;
      std::vector<const T*> inputs;
      std::vector<T*> outputs;
    };
    Worker blank = {std::vector<Register>(n_registers), std::vector<const T*>(inputs.size() * lanes),
                    std::vector<T*>(outputs.size())};
    for (size_t k = 0; k < constants_in.element_count(); ++k)
      std::fill_n(blank.registers[k].lane, lanes, constants_in.typed_data<T>()[k]);
    std::vector<Worker> states(workers, blank);

    run_tasks(pool, tasks, workers, [&](int64_t task, int64_t worker) {
      Worker& w = states[worker];
      const int64_t stop = std::min(rows, (task + 1) * per_task);
      for (int64_t row = task * per_task; row < stop; row += lanes) {
        const int count = std::min<int64_t>(lanes, stop - row);
        for (size_t k = 0; k < inputs.size(); ++k) {
          const T** starts = w.inputs.data() + k * lanes;
          for (int i = 0; i < count;) {
            const T* first = inputs[k][row + i];
            const int run = std::min<int64_t>(count - i, inner - (row + i) % inner);
            for (int j = 0; j < run; ++j) starts[i++] = first + j * inputs[k].last_stride();
          }
          std::fill(starts + count, starts + lanes, starts[0]);
        }
        for (size_t k = 0; k < outputs.size(); ++k) w.outputs[k] = outputs[k][row];
        routines(zero).run({code, length, reinterpret_cast<T*>(w.registers.data()), w.inputs.data(),
                            w.outputs.data(), widths.data(), count});
      }
    });
  });
}

using Any = ffi::AnyBuffer;

auto bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(); }

}  // namespace
}  // namespace jg

#pragma GCC visibility push(default)
using namespace jg;
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxlie_graph_factor, Factor,
                              bind().Attr<bool>("squared").Arg<Table>().Arg<Any>().RemainingArgs()
                                  .Ret<Any>().Ret<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxlie_graph_solve, Solve,
                              bind().Arg<Table>().Arg<Any>().Arg<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxlie_graph_invert, Invert, bind().Arg<Table>().Arg<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxlie_graph_rows, Rows,
                              bind().Attr<int64_t>("registers").Arg<Table>().Arg<Any>()
                                  .RemainingArgs().RemainingRets());
extern "C" const char* jaxlie_graph_instruction_set() { return instruction_set().name; }
#pragma GCC visibility pop
