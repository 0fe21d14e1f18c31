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

    // The deviance alone, for `count` models and vectors of coefficients, in one read of the rows.
    // It is infinite where some mean is not valid.
    void (*deviances)(const Design&, const Observations&, const Model*, const double* coefficients,
                      Index count, double* output, const Execution&);

    // Each row's terms of the fused pass, given the linear predictor as the offsets.
    void (*row_terms)(Index n_rows, const Observations&, const Model&, Information,
                      const RowOutput&, const Execution&);

    // The pass of a model with several predictors, which returns the log-likelihood. The offsets
    // have a row's together. Coefficients and scores come predictor by predictor, and Gram matrices
    // pair by pair, as in JointTerms. Entries beyond a predictor's reach may be left out.
    double (*summarize_joint)(const Design&, const Observations&, const JointModel&, const Reach*,
                              const double* coefficients, double* scores, const GramOutput&,
                              const Execution&);

    // Each row's terms of that pass for a weight of one, given each predictor's vector. The output
    // has a vector for the log-likelihood, for each score, and if asked for each pair.
    void (*joint_terms)(Index n_rows, const JointModel&, const double* eta, bool with_information,
                        double* output, const Execution&);

    // products[k] = X * coefficients[k], for `count` vectors stored one after another.
    void (*multiply)(const Design&, const double* coefficients, Index count, double* products,
                     const Execution&);

    // X' * values and X' * diag(weights) * X, for some vectors of each stored one after another.
    // So are the results.
    void (*accumulate)(const Design&, const double* values, Index n_values, const double* weights,
                       Index n_weights, double* products, const GramOutput&, const Execution&);

    // For each shift of the linear predictor: the weighted sum of the means with its slope by the
    // shift, and its gradient by the coefficients. Those of the shifts are stored one after
    // another.
    void (*shifted_means)(const Design&, const Observations&, const Model&,
                          const double* coefficients, const double* shifts, Index n_shifts,
                          double* means, double* gradients, const Execution&);

    // X' * values for a row-major matrix that is read as it lies, as a block of very many columns
    // would leave the cache. The last bits are not those of `accumulate`.
    void (*wide_product)(const double* matrix, Index n_rows, Index n_columns, const double* values,
                         double* product, const Execution&);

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
