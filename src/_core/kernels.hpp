// The operations of the core. Each instruction set supplies all of them.
#pragma once

#include <string>
#include <vector>

#include "design.hpp"
#include "model.hpp"
#include "threads.hpp"

namespace glmfast {

struct Kernels {
    // The fused pass: deviance, score and information at the given coefficients.
    void (*summarize)(const Design&, const Observations&, const Model&, const Request&,
                      const double* coefficients, SummaryOutput&, const Execution&);

    // Each row's terms of that pass, given the linear predictor as the offsets.
    void (*row_terms)(Index n_rows, const Observations&, const Model&, Information,
                      const RowOutput&, const Execution&);

    // products[k] = X * coefficients[k], for `count` vectors stored one after another.
    void (*multiply)(const Design&, const double* coefficients, Index count, double* products,
                     const Execution&);

    // X' * values and X' * diag(weights) * X, for some vectors of each stored one after another.
    // So are the results.
    void (*accumulate)(const Design&, const double* values, Index n_values, const double* weights,
                       Index n_weights, double* products, const GramOutput&, const Execution&);

    // The diagonal of X' * diag(weights) * X.
    void (*weighted_squares)(const Design&, const double* weights, double* squares,
                             const Execution&);

    // x' * matrix * x for each row x, where the matrix is symmetric.
    void (*quadratic_forms)(const Design&, const double* matrix, double* forms, const Execution&);

    // sums[g] = the sum of value * x over the rows x of group g.
    void (*group_sums)(const Design&, const double* values, const std::int32_t* groups,
                       Index n_groups, double* sums, const Execution&);

    // X as a row-major matrix, which starts as zeros.
    void (*expand)(const Design&, double* matrix, const Execution&);

    // The sum of at most a block of values, and their range.
    double (*measure)(const double* values, Index count, double& least, double& greatest);
};

struct InstructionSet {
    std::string name;
    const Kernels* kernels;
};

// Those that this processor can run, slowest first.
std::vector<InstructionSet> available_instruction_sets();

}  // namespace glmfast
