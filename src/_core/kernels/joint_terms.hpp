// The middle stage of a pass over a model with several predictors.
#pragma once

#include "../model.hpp"
#include "simd.hpp"

namespace glmfast::GLMFAST_ISA {

struct JointTerms {
    explicit JointTerms(Index count)
        : eta(count), scores(count), information(count * (count + 1) / 2) {}

    std::vector<SpacedColumn> eta;  // the inputs, with the weight
    Column weight;

    // Each includes the weight. The information has the pairs (0, 0), (1, 0), (1, 1), (2, 0) ...
    Column log_likelihood;
    std::vector<SpacedColumn> scores, information;
};

// Fills in the outputs for `count` rows from `start`.
void evaluate_joint_terms(const JointModel&, Index start, Index count, bool with_information,
                          JointTerms&);

}  // namespace glmfast::GLMFAST_ISA
