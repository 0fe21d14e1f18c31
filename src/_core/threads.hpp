// Splits rows into chunks, runs them on threads, and adds their sums in a fixed order.
#pragma once

#include <exception>
#include <functional>
#include <vector>

#include "design.hpp"

namespace glmfast {

// Rows are handled this many at a time: few enough to stay in cache through every stage.
constexpr Index block_rows = 128;

struct Execution {
    int threads = 1;

    // Polled now and then, on the calling thread only. True ends the work with Interrupted.
    std::function<bool()> interrupted;
};

struct Interrupted : std::exception {};

struct Workload {
    Index n_rows;
    Index cycles_per_row;  // a rough guess, from the shape of the data alone
    Index n_sums;
};

// Handles the block of `count` rows at `start`, adding to `sums`. `following` rows come next.
using BlockWork = std::function<void(Index start, Index count, Index following, double* sums)>;

// Calls `make_work` once on each thread, and returns the sums over all blocks. The chunk borders
// depend on the workload alone, so the result has the same bits on any number of threads.
std::vector<double> sum_over_blocks(const Workload&, const Execution&,
                                    const std::function<BlockWork()>& make_work);

}  // namespace glmfast
