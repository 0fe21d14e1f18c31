// Products with D, the indicators of some factors' levels, which is never formed.
#pragma once

#include <algorithm>
#include <cstdint>

#include "threads.hpp"

namespace glmfast {

// The rows are sorted by the first factor, so that its levels are runs of rows. The levels of the
// other factors are numbered on from one factor to the next. All matrices are row-major.
struct Levels {
    Index n_rows;
    Index n_first;
    const Index* starts;        // of each run, and the end of the last
    Index n_others;             // factors
    Index n_rest;               // their levels
    const std::int32_t* codes;  // a row's together
};

// The stable order of the rows by their codes, and where each code starts in it.
void sort_by_codes(const std::int32_t* codes, Index n_rows, Index n_levels, Index* order,
                   Index* starts);

// sums = D' * diag(weights) * matrix, which start as zeros. The weights may be null.
void sum_by_level(const Levels&, const double* weights, const double* matrix, Index width,
                  double* sums, const Execution&);

// matrix += D * effects.
void add_effects(const Levels&, const double* effects, Index width, double* matrix,
                 const Execution&);

// Of the system D'WD * effects = sums, with `rest` for the other factors' effects: solves the
// first factor's equations into `first`; or if that is null, writes the left side of the others' to
// `product`. `inverses` has one over the first factor's diagonal. Null `sums` or `rest` stand for
// zeros.
void eliminate_first(const Levels&, const double* weights, const double* inverses,
                     const double* sums, const double* rest, Index width, double* first,
                     double* product, const Execution&);

// Calls visit(run, begin, end) for each run of rows that starts within a block.
template <class Visit>
void for_each_run(const Index* starts, Index n_runs, Index start, Index count, Visit visit) {
    const Index* const last = starts + n_runs;
    for (const Index* at = std::lower_bound(starts, last, start); at < last && *at < start + count;
         ++at) {
        if (at[1] > at[0]) visit(at - starts, at[0], at[1]);
    }
}

}  // namespace glmfast
