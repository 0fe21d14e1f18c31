// Recodes and counts the rows of a factor, on all threads. A code of -1 marks a missing value.
#pragma once

#include "threads.hpp"

namespace glmfast {

// A missing value gets the table's last entry.
template <class Entry, class Code>
void recode(const Entry* table, Index n_entries, const Code* codes, Index n_rows, Entry* recoded,
            const Execution& execution) {
    std::vector<Entry> padded{table[n_entries - 1]};
    padded.insert(padded.end(), table, table + n_entries);
    sum_over_blocks({n_rows, 1, 0}, execution, [&]() -> BlockWork {
        return [&](Index start, Index count, Index, double*) {
            const Entry* const entries = padded.data() + 1;
            const Code* const source = codes + start;
            Entry* const target = recoded + start;
            for (Index row = 0; row < count; ++row) target[row] = entries[source[row]];
        };
    });
}

// The rows of each level.
template <class Code>
std::vector<double> count_codes(const Code* codes, Index n_rows, Index n_levels,
                                const Execution& execution) {
    // Neighbouring rows often share a level, and would wait for each other's sums.
    constexpr Index copies = 4;
    const std::vector<double> sums =
        sum_over_blocks({n_rows, 2, copies * (n_levels + 1)}, execution, [&]() -> BlockWork {
            return [&](Index start, Index count, Index, double* own) {
                for (Index row = 0; row < count; ++row) {
                    own[(codes[start + row] + 1) * copies + (row & (copies - 1))] += 1;
                }
            };
        });
    std::vector<double> counts(n_levels);
    for (Index k = 0; k < copies * n_levels; ++k) counts[k / copies] += sums[copies + k];
    return counts;
}

}  // namespace glmfast
