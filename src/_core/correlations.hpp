// Working correlations within groups of rows: the products that estimate them, and their inverses.
#pragma once

#include <cstdint>

#include "threads.hpp"

namespace glmfast {

// The rows of each group in the order of their times. Vectors have a value for each of `n_rows`.
struct Series {
    Index n_rows, n_groups;
    const Index* starts;  // of each group's places
    const Index* order;   // the row at each place
    const double* times;  // at each place
};

// The unstructured correlation has a bit for each time.
constexpr Index most_times = 64;

// For each bin, the number of pairs, the sum of their products, and that of their lags. With a
// positive `width` a bin holds the lags nearest to a multiple of it, of rows up to `most_times`
// places apart. Otherwise the times are whole, and each pair of them has its bin.
std::vector<double> sum_pairs(const Series&, const double* values, double width, Index n_bins,
                              const Execution&);

// Multiplies each of `n_vectors` by the inverse of a first-order autoregressive correlation.
// `links` has each place's correlation with the one before, and zero where a group begins.
void solve_autoregressive(const Series&, const double* links, const double* vectors,
                          Index n_vectors, double* solved, const Execution&);

// The same for any matrix by time. False if it is not positive definite for some group's times.
bool solve_unstructured(const Series&, const double* matrix, Index n_times, const double* vectors,
                        Index n_vectors, double* solved, const Execution&);

}  // namespace glmfast
