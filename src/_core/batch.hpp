// Many small models, each by Newton's method from start to end on one thread.
//
// The step control and the stop are those of solver/newton.py, which also supplies their numbers.
// Whatever that solver would look into is not settled here, and left to it.
#pragma once

#include "kernels.hpp"

namespace glmfast {

struct Rules {
    Index max_iterations;
    double tolerance;
    double dispersion;  // infinite unless it is known
    double rounding;
    double slow;
    double smallest_pivot;
    double largest_inflation;
    bool canonical;
    bool can_separate;
    bool has_wall;
    bool stretches;  // the first step, under a link to (0, 1)
};

// One model: a range of the design's rows, and its own vectors for those rows.
struct Member {
    Index first_row;
    Index n_rows;
    Observations observations;
    double n_observations;
    double near_exact_below;
};

// A row for each model. `coefficients` comes in as the start. A model that is not settled keeps
// the NaN that its deviance starts as.
struct BatchOutput {
    double* coefficients;
    double* variances;  // for a dispersion of one
    double* deviances;
    double* pearsons;

    // For a batch of one model, if not null: its whole inverse information, and a deviance and a
    // distance to the optimum for each point on the way.
    double* covariance = nullptr;
    std::vector<double>* deviance_trace = nullptr;
    std::vector<double>* distance_trace = nullptr;
};

// The models' columns are the stored ones at `positions`, as in GramOutput.
void fit_batch(const Kernels&, const Design&, const Index* positions, Index n_columns, const Model&,
               const Rules&, const std::vector<Member>&, const BatchOutput&, const Execution&);

}  // namespace glmfast
