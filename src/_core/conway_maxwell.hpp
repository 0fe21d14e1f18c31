// The Conway–Maxwell–Poisson distribution by its mean: p(j) ∝ λ^j / (j!)^ν.
#pragma once

#include "threads.hpp"

namespace glmfast {

// The rows of the output: a count's log-likelihood; its scores and information by log μ and
// −log ν; the variance; and the chances of a smaller and of a larger count.
constexpr Index conway_maxwell_outputs = 9;

// NaN where the sum would be too long.
void conway_maxwell_terms(const double* counts, const double* log_means,
                          const double* log_dispersions, Index n_rows, double* output,
                          const Execution&);

// For each row, the first count at which the distribution function reaches its share.
void conway_maxwell_quantiles(const double* shares, const double* log_means,
                              const double* log_dispersions, Index n_rows, double* output,
                              const Execution&);

}  // namespace glmfast
