// The bindings of what estimating equations need: working correlations, and Huber's moments.
#include "binding.hpp"
#include "correlations.hpp"
#include "huber.hpp"

namespace glmfast {
namespace {

// A series, and the arrays that must outlive it.
struct HeldSeries {
    Array<Index> starts, order;
    Floats times;
    Series view;

    HeldSeries(const Array<Index>& given_starts, const Array<Index>& given_order,
               const Floats& given_times, Index n_rows)
        : starts(given_starts), order(given_order), times(given_times) {
        const Index size = order.size();
        require_within(vector_of(order, size), size, 0, n_rows);
        view = {n_rows, check_runs(starts, size), starts.data(), order.data(),
                vector_of(times, size)};
    }

    Floats pairs(const Floats& values, double width, Index n_bins, int threads) const {
        require(n_bins > 0 && n_bins <= most_times * most_times, "there are too many bins");
        const double* data = vector_of(values, view.n_rows);
        std::vector<double> sums;
        run(threads, [&](const Kernels&, const Execution& execution) {
            sums = sum_pairs(view, data, width, n_bins, execution);
        });
        return Floats({n_bins, Index{3}}, sums.data());
    }

    Floats autoregressive(const Floats& links, const Floats& vectors, int threads) const {
        const double* link_data = vector_of(links, order.size());
        Floats solved = room_for(vectors);
        double* output = solved.mutable_data();
        run(threads, [&](const Kernels&, const Execution& execution) {
            solve_autoregressive(view, link_data, vectors.data(), vectors.shape(0), output,
                                 execution);
        });
        return solved;
    }

    std::optional<Floats> unstructured(const Floats& matrix, const Floats& vectors,
                                       int threads) const {
        const Index n_times = matrix.ndim() ? matrix.shape(0) : 0;
        require(width_of(matrix, n_times) == n_times && n_times <= most_times, "too many times");
        for (Index group = 0; group < view.n_groups; ++group) {
            double least = 0;
            for (Index place = view.starts[group]; place < view.starts[group + 1]; ++place) {
                const double time = view.times[place];
                require(time >= least && time < static_cast<double>(n_times), "a time is wrong");
                least = static_cast<double>(static_cast<Index>(time) + 1);
            }
        }
        Floats solved = room_for(vectors);
        double* output = solved.mutable_data();
        bool is_valid = false;
        run(threads, [&](const Kernels&, const Execution& execution) {
            is_valid = solve_unstructured(view, matrix.data(), n_times, vectors.data(),
                                          vectors.shape(0), output, execution);
        });
        return is_valid ? std::optional(solved) : std::nullopt;
    }

    Floats room_for(const Floats& vectors) const {
        require(vectors.ndim() == 2 && vectors.shape(1) == view.n_rows, "the vectors do not fit");
        return zeros(vectors.shape(0), view.n_rows);
    }
};

Floats moments_of_counts(const Floats& means, const OptionalFloats& trials, double tuning,
                         int threads) {
    const Index n_rows = means.size();
    const double *mean_data = vector_of(means, n_rows), *trial_data = vector_of(trials, n_rows);
    Floats moments({Index{3}, n_rows});
    double* output = moments.mutable_data();
    run(threads, [&](const Kernels&, const Execution& execution) {
        huber_moments(mean_data, trial_data, n_rows, tuning, output, execution);
    });
    return moments;
}

}  // namespace

void bind_equations(py::module_& module) {
    py::class_<HeldSeries>(module, "Series")
        .def(py::init<const Array<Index>&, const Array<Index>&, const Floats&, Index>())
        .def("pairs", &HeldSeries::pairs)
        .def("autoregressive", &HeldSeries::autoregressive)
        .def("unstructured", &HeldSeries::unstructured);
    module.attr("MOST_TIMES") = most_times;
    module.def("huber_moments", moments_of_counts);
}

}  // namespace glmfast
