// Weighted sums over the preceding periods, for covariances that allow for autocorrelation.
#pragma once

#include "threads.hpp"

namespace glmfast {

// Row i of `sums`, which start as zeros, gets weights[lag] times each row of the matrix up to i
// whose period is `lag` earlier. The periods rise, and the matrices are row-major.
inline void sum_lags(const double* matrix, const Index* periods, Index n_rows, Index width,
                     const double* weights, Index n_weights, double* sums,
                     const Execution& execution) {
    sum_over_blocks({n_rows, 1 + n_weights * (2 + width), 0}, execution, [&]() -> BlockWork {
        return [&](Index start, Index count, Index, double*) {
            for (Index row = start; row < start + count; ++row) {
                for (Index other = row; other >= 0; --other) {
                    const Index lag = periods[row] - periods[other];
                    if (lag >= n_weights) break;
                    for (Index k = 0; k < width; ++k) {
                        sums[row * width + k] += weights[lag] * matrix[other * width + k];
                    }
                }
            }
        };
    });
}

}  // namespace glmfast
