// The bindings of what works on groups of rows: levels, strata and periods.
#include "binding.hpp"
#include "lags.hpp"
#include "laplacian.hpp"
#include "levels.hpp"
#include "strata.hpp"

namespace glmfast {
namespace {

using Codes = Array<std::int32_t>;
using Factor = std::pair<Codes, Index>;  // with its number of levels

Coding coding_of(const Factor& factor, Index n_rows) {
    const auto& [codes, n_levels] = factor;
    constexpr Index most = std::numeric_limits<std::int32_t>::max();
    require(n_rows < most && n_levels >= 0 && n_levels < most / 32, "too many rows or levels");
    require_within(vector_of(codes, n_rows), n_rows, 0, n_levels);
    return {codes.data(), n_levels};
}

// Levels, and the arrays that must outlive them.
struct HeldLevels {
    Array<Index> starts;
    Codes codes;
    Levels view;

    HeldLevels(const Array<Index>& given_starts, const Codes& given_codes, Index n_rest)
        : starts(given_starts), codes(given_codes) {
        require(codes.ndim() == 2 && n_rest >= 0, "the codes need a matrix");
        require_within(codes.data(), codes.size(), 0, n_rest);
        const Index n_rows = codes.shape(0), n_first = check_runs(starts, n_rows);
        view = {n_rows, n_first, starts.data(), codes.shape(1), n_rest, codes.data()};
    }

    Floats sums(const OptionalFloats& weights, const Floats& matrix, int threads) const {
        const Index width = width_of(matrix, view.n_rows);
        const double* weight_data = vector_of(weights, view.n_rows);
        Floats found = zeros(view.n_first + view.n_rest, width);
        double* output = found.mutable_data();
        run(threads, [&](const Kernels&, const Execution& execution) {
            sum_by_level(view, weight_data, matrix.data(), width, output, execution);
        });
        return found;
    }

    void add(const Floats& effects, const Writable& matrix, int threads) const {
        const Index width = width_of(effects, view.n_first + view.n_rest);
        double* output = room_of(matrix, view.n_rows * width);
        run(threads, [&](const Kernels&, const Execution& execution) {
            add_effects(view, effects.data(), width, output, execution);
        });
    }

    // The first factor's effects if `solving`, and otherwise the product.
    Floats eliminate(const Floats& weights, const Floats& inverses, const OptionalFloats& sums,
                     const OptionalFloats& rest, bool solving, int threads) const {
        require(sums || rest, "there is nothing to eliminate");
        const Index width = sums ? width_of(*sums, view.n_first) : width_of(*rest, view.n_rest);
        require(!rest || width_of(*rest, view.n_rest) == width, "the widths differ");
        const double *weight_data = vector_of(weights, view.n_rows),
                     *inverse_data = vector_of(inverses, view.n_first);
        Floats found = zeros(solving ? view.n_first : view.n_rest, width);
        double* output = found.mutable_data();
        run(threads, [&](const Kernels&, const Execution& execution) {
            eliminate_first(view, weight_data, inverse_data, sums ? sums->data() : nullptr,
                            rest ? rest->data() : nullptr, width, solving ? output : nullptr,
                            solving ? nullptr : output, execution);
        });
        return found;
    }
};

py::tuple sort_rows(const Factor& factor) {
    const Index n_rows = factor.first.size();
    const Coding coding = coding_of(factor, n_rows);
    Array<Index> order(n_rows), starts(coding.n_levels + 1);
    Index *order_data = order.mutable_data(), *start_data = starts.mutable_data();
    run(1, [&](const Kernels&, const Execution&) {
        sort_by_codes(coding.codes, n_rows, coding.n_levels, order_data, start_data);
    });
    return py::make_tuple(order, starts);
}

Codes components(const Factor& first, const Factor& second) {
    const Index n_rows = first.first.size();
    const Coding one = coding_of(first, n_rows), other = coding_of(second, n_rows);
    Codes found(one.n_levels + other.n_levels);
    std::int32_t* output = found.mutable_data();
    run(1, [&](const Kernels&, const Execution&) { connect_levels(one, other, n_rows, output); });
    return found;
}

py::tuple dependencies(const std::vector<Factor>& factors, Index budget) {
    require(factors.size() > 1 && factors.size() <= 32, "it takes 2 to 32 factors");
    const Index n_rows = factors[0].first.size();
    std::vector<Coding> codings;
    Index n_levels = 0, count = 0;
    for (const Factor& factor : factors) {
        codings.push_back(coding_of(factor, n_rows));
        n_levels += factor.second;
    }
    Codes null_vector(n_levels);
    std::int32_t* output = null_vector.mutable_data();
    run(1, [&](const Kernels&, const Execution&) {
        count = count_dependencies(codings, n_rows, budget, output);
    });
    return py::make_tuple(count, null_vector);
}

LaplacianFactor factor_laplacian(const Factor& first, const Factor& second, const Floats& weights) {
    const Index n_rows = weights.size();
    const Coding one = coding_of(first, n_rows), other = coding_of(second, n_rows);
    const double* weight_data = vector_of(weights, n_rows);
    require(std::all_of(weight_data, weight_data + n_rows, [](double w) { return w - w == 0; }),
            "a weight is not finite");
    const py::gil_scoped_release unlocked;
    return {one, other, n_rows, weight_data};
}

void solve_laplacian(const LaplacianFactor& factor, const Writable& matrix) {
    const Index width = width_of(matrix, factor.size());
    double* output = room_of(matrix, factor.size() * width);
    const py::gil_scoped_release unlocked;
    factor.solve(output, width);
}

py::tuple conditional_terms(const Array<Index>& starts, const Floats& cases, const Floats& sizes,
                            const Floats& columns, const Floats& eta, bool information,
                            int threads) {
    const Index n_rows = eta.size(), width = width_of(columns, n_rows);
    const Strata strata{n_rows,
                        check_runs(starts, n_rows),
                        starts.data(),
                        vector_of(cases, n_rows),
                        vector_of(sizes, n_rows),
                        columns.data(),
                        width};
    Floats expected(n_rows), weights(n_rows), correction = zeros(width, width);
    double *expected_data = expected.mutable_data(), *weight_data = weights.mutable_data(),
           *correction_data = information ? correction.mutable_data() : nullptr, total = 0;
    run(threads, [&](const Kernels&, const Execution& execution) {
        total = condition_on_cases(strata, eta.data(), expected_data, weight_data, correction_data,
                                   execution);
    });
    return py::make_tuple(total, expected, weights, correction);
}

Floats lagged_sums(const Floats& matrix, const Array<Index>& periods, const Floats& weights,
                   int threads) {
    const Index n_rows = periods.size(), width = width_of(matrix, n_rows);
    const Index* period_data = vector_of(periods, n_rows);
    require(std::is_sorted(period_data, period_data + n_rows) && (!n_rows || period_data[0] >= 0),
            "the periods are out of order");
    Floats sums = zeros(n_rows, width);
    double* output = sums.mutable_data();
    run(threads, [&](const Kernels&, const Execution& execution) {
        sum_lags(matrix.data(), period_data, n_rows, width, weights.data(), weights.size(), output,
                 execution);
    });
    return sums;
}

}  // namespace

void bind_groups(py::module_& module) {
    py::class_<HeldLevels>(module, "Levels")
        .def(py::init<const Array<Index>&, const Codes&, Index>())
        .def("sums", &HeldLevels::sums)
        .def("add_effects", &HeldLevels::add)
        .def("eliminate", &HeldLevels::eliminate);
    py::class_<LaplacianFactor>(module, "LaplacianFactor")
        .def(py::init(&factor_laplacian))
        .def("solve", solve_laplacian);
    module.attr("MODULUS") = prime_modulus;
    module.def("sort_rows", sort_rows);
    module.def("components", components);
    module.def("dependencies", dependencies);
    module.def("conditional_terms", conditional_terms);
    module.def("lagged_sums", lagged_sums);
}

}  // namespace glmfast
