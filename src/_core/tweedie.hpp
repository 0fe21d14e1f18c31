// The series in the density of a Poisson number of gamma amounts.
#pragma once

#include "threads.hpp"

namespace glmfast {

// For each log rate: log(y * density) at mu = y, where an amount has the given shape. The output
// has that vector, and then those of its first and second derivative by the log rate.
void tweedie_series(const double* log_rates, Index count, double shape, double* output,
                    const Execution&);

}  // namespace glmfast
