// Huber's function of a Pearson residual, and its moments under a distribution of counts.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "threads.hpp"

namespace glmfast {

// Beyond this mean the sum below is slower than an incomplete gamma or beta function.
constexpr double most_summed_mean = 100;

// The means of ψ(r), ψ(r)² and ψ(r) r, for a binomial count or, with no trials, a Poisson one.
// Above the upper bend ψ is constant, and r has the mean zero, so only the counts below are summed.
inline std::array<double, 3> huber_moments(double mean, double trials, double tuning) {
    const bool is_mirrored = trials > 0 && 2 * mean > trials;
    if (is_mirrored) mean = trials - mean;
    if (!(mean > 1e-300)) return {0, 0, 0};
    const double rest = trials > 0 ? 1 - mean / trials : 1;
    const double per_deviation = 1 / std::sqrt(mean * rest);
    // A rare event has the chance 1 − p(0), which must not be found by subtraction.
    const double log_chance = trials > 0 ? trials * std::log1p(-mean / trials) : -mean;
    double above = mean < 0.01 ? -std::expm1(log_chance) : 0;
    double chance = mean < 0.01 ? 1 - above : std::exp(log_chance);
    if (!(mean < 0.01)) above = 1 - chance;
    const double odds = trials > 0 ? mean / (trials * rest) : 0;
    double first = 0, second = 0, crossed = 0;
    for (double count = 0;; ++count) {
        const double r = (count - mean) * per_deviation;
        if (r > tuning || (trials > 0 && count > trials)) {
            above += chance;
            break;
        }
        const double psi = std::max(r, -tuning);
        first += psi * chance;
        second += psi * psi * chance;
        crossed += (psi - tuning) * r * chance;
        chance *= (trials > 0 ? odds * (trials - count) : mean) / (count + 1);
        above -= chance;
        if (count > mean && chance < 1e-300) break;
    }
    first += tuning * above;
    return {is_mirrored ? -first : first, second + tuning * tuning * above, crossed};
}

// The same for a Poisson count that is not rare, from the chances at and below the two bends.
inline std::array<double, 3> huber_moments(double mean, double tuning) {
    static constexpr auto reciprocals = [] {
        std::array<double, 256> table{};
        for (std::size_t k = 1; k < table.size(); ++k) table[k] = 1.0 / static_cast<double>(k);
        return table;
    }();
    const double deviation = std::sqrt(mean), lowest = mean - tuning * deviation;
    const int low = lowest < 0 ? -1 : static_cast<int>(lowest);
    const int high = static_cast<int>(mean + tuning * deviation);
    double chance = std::exp(-mean), total = chance;
    double below = low < 0 ? 0 : total, at_low = below;
    for (int count = 1; count <= high; ++count) {
        chance *= mean * reciprocals[count];
        total += chance;
        below = count == low ? total : below;
        at_low = count == low ? chance : at_low;
    }
    const double above = 1 - total;
    const double inner = total - below + at_low * (low + 1 - mean) - chance * (high + 1 - mean);
    return {tuning * (above - below) + deviation * (at_low - chance),
            inner + tuning * tuning * (below + above),
            inner + tuning * deviation * (at_low + chance)};
}

// A row of `moments` for each of the three. They are NaN where the mean is too large to sum.
inline void huber_moments(const double* means, const double* trials, Index n_rows, double tuning,
                          double* moments, const Execution& execution) {
    sum_over_blocks({n_rows, 100, 0}, execution, [&]() -> BlockWork {
        return [&](Index start, Index count, Index, double*) {
            for (Index row = start; row < start + count; ++row) {
                const double mean = means[row], size = trials ? trials[row] : 0;
                const double fewer = size > 0 ? std::min(mean, size - mean) : mean;
                std::array<double, 3> found{NAN, NAN, NAN};
                if (!trials && tuning < 15 && mean > 0.01 && mean <= most_summed_mean) {
                    found = huber_moments(mean, tuning);
                } else if (fewer <= most_summed_mean) {
                    found = huber_moments(mean, size, tuning);
                }
                for (Index k = 0; k < 3; ++k) moments[k * n_rows + row] = found[k];
            }
        };
    });
}

}  // namespace glmfast
