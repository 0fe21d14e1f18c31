// The bindings of the special functions that some distributions need.
#include "binding.hpp"
#include "conway_maxwell.hpp"
#include "stirling.hpp"

namespace glmfast {
namespace {

Floats remainders(const Floats& values) {
    const Index size = values.size();
    Floats found({Index{3}, size});
    double* output = found.mutable_data();
    const double* input = values.data();
    const py::gil_scoped_release unlocked;
    for (Index k = 0; k < size; ++k) {
        // A dispersion without terms is the same in every row.
        const bool repeats = k > 0 && input[k] == input[k - 1];
        const std::array<double, 3> own =
            repeats ? std::array{output[k - 1], output[size + k - 1], output[2 * size + k - 1]}
                    : stirling_remainders(input[k]);
        for (Index order = 0; order < 3; ++order) output[order * size + k] = own[order];
    }
    return found;
}

template <auto compute, Index n_outputs>
Floats by_row(const Floats& values, const Floats& eta, int threads) {
    const Index n_rows = width_of(eta, 2);
    const double* data = vector_of(values, n_rows);
    Floats found({n_outputs, n_rows});
    double* output = found.mutable_data();
    run(threads, [&](const Kernels&, const Execution& execution) {
        compute(data, eta.data(), eta.data() + n_rows, n_rows, output, execution);
    });
    return found;
}

}  // namespace

void bind_distributions(py::module_& module) {
    module.def("stirling_remainders", remainders);
    module.def("conway_maxwell_terms", by_row<conway_maxwell_terms, conway_maxwell_outputs>);
    module.def("conway_maxwell_quantiles", by_row<conway_maxwell_quantiles, 1>);
}

}  // namespace glmfast
