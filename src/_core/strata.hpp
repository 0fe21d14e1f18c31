// The likelihood of a logit model, given the number of cases in each stratum.
#pragma once

#include "threads.hpp"

namespace glmfast {

// Each stratum is a run of rows, with both cases and controls. A row stands for `sizes` subjects.
struct Strata {
    Index n_rows, n_strata;
    const Index* starts;
    const double* cases;
    const double* sizes;
    const double* columns;  // row-major
    Index width;
};

// Returns the log-likelihood, and writes the cases that each row is expected to have. The
// information is X' * diag(weights) * X + correction, which is left out if `correction` is null.
double condition_on_cases(const Strata&, const double* eta, double* expected, double* weights,
                          double* correction, const Execution&);

}  // namespace glmfast
