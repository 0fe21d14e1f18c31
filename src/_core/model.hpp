// What a pass over the rows is asked, and what it answers.
#pragma once

#include "design.hpp"

namespace glmfast {

enum class Link {
    identity,
    log,
    logit,
    probit,
    cloglog,
    loglog,
    cauchit,
    inverse,
    power,
    negative_log
};

// A family is known to the core by its variance function.
enum class Variance { constant, binomial, linear, quadratic, power, negative_binomial };

enum class Information { none, expected, observed };

struct Model {
    Link link;
    double link_power;
    Variance variance;
    double shape;  // the power of Variance::power, or the negative binomial's alpha

    // The open interval of linear predictors that give a valid mean.
    double lowest;
    double highest;
};

enum class Likelihood { multinomial, zero_inflated, hurdle };

// A model with several predictors, and its response.
struct JointModel {
    Likelihood likelihood;
    Index n_predictors;
    const double* response;
    Index response_width;  // 1, or a share for each class
    Index baseline;

    // Of counts. Row i finds at 3 * places[i] the part of its log-likelihood that depends on the
    // count and alpha alone, and two derivatives of that by log alpha.
    double size;  // 1 / alpha
    const double* of_counts;
    const std::int32_t* places;
    Link zero_link = Link::logit;
};

// A value per row. Weights and offsets may be null.
struct Observations {
    const double* response;
    const double* weights;
    const double* offsets;
};

struct Request {
    bool deviance = true;
    Information information = Information::expected;

    // Adds -2 * barrier * weight * log(distance to each finite end of the interval) to the
    // deviance, as Totals::barrier, and its derivatives to the score and the information.
    double barrier = 0;

    // A row is near-exact if its response lies on the edge of the range and its Pearson term is
    // below this. Only near-exact rows can hide a separation.
    double near_exact_below = 0;

    // Whether to sum what the means add to the negative binomial's derivatives by 1 / alpha.
    bool alpha_sums = false;
};

struct Totals {
    double deviance;
    double pearson;
    double barrier;
    double weight;         // sum of the working weights
    double weighted_eta2;  // sum of working weight * eta^2, which sets the rounding error
    double invalid_rows;   // with eta outside the interval
    double near_exact_rows;
    double alpha_score;
    double alpha_curvature;
};

// Where a Gram matrix goes: stored column j is row and column positions[j], or left out if -1.
// The positions from `size` on are not part of the square. Their whole rows follow it, for the
// caller to mix into its columns. All starts as zeros.
struct GramOutput {
    double* matrix = nullptr;
    const Index* positions = nullptr;
    Index size = 0;
    Index n_mixed = 0;

    Index n_entries() const { return size * size + n_mixed * (size + n_mixed); }

    void add(Index i, Index j, double sum) const {
        const Index row = positions[i], column = positions[j];
        if (row < 0 || column < 0) return;
        if (row >= size) {
            matrix[size * size + (row - size) * (size + n_mixed) + column] += sum;
        } else if (column < size) {
            matrix[row * size + column] += sum;
        }
    }
};

struct SummaryOutput {
    Totals totals{};
    double* score;
    double* near_exact_diagonal;  // the near-exact rows' share of the information's diagonal
    GramOutput gram;
    double *row_scores = nullptr, *row_weights = nullptr;  // if they are wanted
};

// A value per row, each including the row's weight. Any may be null.
struct RowOutput {
    double* score;
    double* information;
    double* deviance;
    double* pearson;
};

}  // namespace glmfast
