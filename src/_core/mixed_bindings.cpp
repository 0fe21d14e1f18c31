// The bindings of a mixed model's work on rows and levels.
#include "binding.hpp"
#include "random_effects.hpp"

namespace glmfast {
namespace {

using Codes = Array<std::int32_t>;

Slopes slopes_of(const OptionalFloats& matrix, Index n_rows) {
    return matrix ? Slopes{matrix->data(), width_of(*matrix, n_rows)} : Slopes{nullptr, 1};
}

// The cell of each row, and the rows of each cell.
struct HeldCells {
    Codes codes;
    Array<Index> starts;
    std::optional<Array<Index>> order;
    Index n_rows, n_cells;

    HeldCells(const Codes& given_codes, const Array<Index>& given_starts,
              const std::optional<Array<Index>>& given_order)
        : codes(given_codes),
          starts(given_starts),
          order(given_order),
          n_rows(codes.size()),
          n_cells(check_runs(starts, n_rows)) {
        require_within(vector_of(codes, n_rows), n_rows, 0, n_cells);
        if (order) require_within(vector_of(*order, n_rows), n_rows, 0, n_rows);
    }

    Floats sums(const Floats& weights, const OptionalFloats& left, const OptionalFloats& right,
                int threads) const {
        const Slopes one = slopes_of(left, n_rows), other = slopes_of(right, n_rows);
        const double* weight_data = vector_of(weights, n_rows);
        const Index* order_data = order ? order->data() : nullptr;
        Floats found = zeros(n_cells, one.width * other.width);
        double* output = found.mutable_data();
        run(threads, [&](const Kernels&, const Execution& execution) {
            sum_by_cell(starts.data(), n_cells, order_data, weight_data, one, other, output,
                        execution);
        });
        return found;
    }

    void add_forms(const Floats& table, const OptionalFloats& left, const OptionalFloats& right,
                   const Writable& target, int threads) const {
        const Slopes one = slopes_of(left, n_rows), other = slopes_of(right, n_rows);
        require(table.size() == n_cells * one.width * other.width, "the table has the wrong size");
        double* output = room_of(target, n_rows);
        run(threads, [&](const Kernels&, const Execution& execution) {
            add_cell_forms(codes.data(), n_rows, table.data(), one, other, output, execution);
        });
    }
};

using Strided = py::array_t<double, py::array::forcecast>;

// A single matrix stands for all.
Stack stack_of(const Strided& matrices, Index count) {
    require(matrices.ndim() == 3 && (matrices.shape(0) == count || matrices.shape(0) == 1),
            "the stacks differ in length");
    const auto step = [&](int axis) {
        require(matrices.strides(axis) % Index{sizeof(double)} == 0, "the stack is not aligned");
        return matrices.shape(axis) == 1 ? 0 : matrices.strides(axis) / Index{sizeof(double)};
    };
    return {matrices.data(), matrices.shape(1), matrices.shape(2), step(0), step(1), step(2)};
}

Floats multiply_each(const Strided& left, const Strided& right, bool summed, int threads) {
    require(left.ndim() == 3 && right.ndim() == 3, "a stack has three axes");
    const Index count = left.shape(0) == 1 ? right.shape(0) : left.shape(0);
    const Stack one = stack_of(left, count), other = stack_of(right, count);
    require(one.n_columns == other.n_rows, "the matrices do not fit");
    Floats products({summed ? Index{1} : count, one.n_rows, other.n_columns});
    double* output = products.mutable_data();
    run(threads, [&](const Kernels&, const Execution& execution) {
        const auto sums = multiply_stacks(one, other, count, summed ? nullptr : output, execution);
        if (summed) std::copy(sums.begin(), sums.end(), output);
    });
    return products;
}

py::tuple inverse_roots(const Floats& matrices, int threads) {
    require(matrices.ndim() == 3 && matrices.shape(1) == matrices.shape(2),
            "the matrices must be square");
    const Index count = matrices.shape(0), size = matrices.shape(1);
    Floats roots = zeros(count, size * size);
    double *output = roots.mutable_data(), log_determinant = 0;
    run(threads, [&](const Kernels&, const Execution& execution) {
        log_determinant = invert_roots(matrices.data(), count, size, output, execution);
    });
    return py::make_tuple(roots.reshape({count, size, size}), log_determinant);
}

// The pattern of PairedRows, and the arrays that must outlive it.
struct HeldPairs {
    Array<Index> starts, bases;
    Codes columns;
    PairedRows view;

    HeldPairs(const Array<Index>& given_starts, const Codes& given_columns,
              const Array<Index>& given_bases, Index first_border, Index n_places)
        : starts(given_starts), bases(given_bases), columns(given_columns) {
        const Index n_entries = columns.size(), n_rows = check_runs(starts, n_entries);
        const std::int32_t* own = vector_of(columns, n_entries);
        require_within(own, n_entries, 0, bases.size() / 2);
        view = {n_rows, starts.data(), own, nullptr, bases.data(), first_border, n_places};
        for (Index row = 0; row < n_rows; ++row) {
            const std::int32_t *first = own + view.starts[row], *last = own + view.starts[row + 1];
            require(std::is_sorted(first, last), "the columns are out of order");
            const std::int32_t* middle = std::lower_bound(first, last, first_border);
            for (const std::int32_t* at = first; at < last; ++at) {
                const auto is_within = [&](Index base, auto begin, auto end) {
                    return begin >= end || (base + *begin >= 0 && base + end[-1] < n_places);
                };
                require(is_within(view.bases[2 * *at], at, middle) &&
                            is_within(view.bases[2 * *at + 1], std::max(at, middle), last),
                        "a pair has no place");
            }
        }
    }

    PairedRows with(const Floats& values) const {
        PairedRows filled = view;
        filled.values = vector_of(values, columns.size());
        return filled;
    }

    void subtract(const Floats& values, const Writable& symmetric, int threads) const {
        const PairedRows matrix = with(values);
        double* output = room_of(symmetric, view.n_places);
        run(threads, [&](const Kernels&, const Execution& execution) {
            subtract_products(matrix, output, execution);
        });
    }

    Floats sample(const Floats& values, const Floats& symmetric, int threads) const {
        const PairedRows matrix = with(values);
        const double* given = vector_of(symmetric, view.n_places);
        Floats products = zeros(1, columns.size());
        double* output = products.mutable_data();
        run(threads, [&](const Kernels&, const Execution& execution) {
            sample_products(matrix, given, output, execution);
        });
        return products;
    }
};

}  // namespace

void bind_mixed(py::module_& module) {
    py::class_<HeldCells>(module, "Cells")
        .def(py::init<const Codes&, const Array<Index>&, const std::optional<Array<Index>>&>())
        .def("sums", &HeldCells::sums)
        .def("add_forms", &HeldCells::add_forms);
    py::class_<HeldPairs>(module, "PairedRows")
        .def(py::init<const Array<Index>&, const Codes&, const Array<Index>&, Index, Index>())
        .def("subtract_products", &HeldPairs::subtract)
        .def("sample_products", &HeldPairs::sample);
    module.def("multiply_each", multiply_each);
    module.def("inverse_roots", inverse_roots);
}

}  // namespace glmfast
