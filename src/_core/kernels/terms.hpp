// The middle stage of a pass: from the linear predictor of a block to its rows' terms.
#pragma once

#include "../model.hpp"
#include "prefetch.hpp"
#include "simd.hpp"

namespace glmfast::GLMFAST_ISA {

struct BlockTerms {
    Column eta, response, weight;  // inputs

    // Each includes the weight, and is zero where that is. The last three are filled only if the
    // deviance is asked for.
    Column score, information, deviance, pearson;
    Column near_exact;  // the information of near-exact rows, zero for the others
};

// Fills in the outputs, and adds the block to the totals.
void evaluate_terms(const Model&, const Request&, BlockTerms&, Totals&, Prefetcher&);

// At eta + shift, adds the weighted means to sums[0], and their `slopes` by eta to sums[1].
void add_means(const Model&, const BlockTerms&, double shift, Column& slopes, double* sums);

}  // namespace glmfast::GLMFAST_ISA
