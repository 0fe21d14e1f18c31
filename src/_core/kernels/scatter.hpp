// Gathers from, and adds to, the cells that the rows of a block have in several terms.
#pragma once

#include <atomic>
#include <type_traits>

#include "entries.hpp"

namespace glmfast::GLMFAST_ISA {

// Calls work(terms, count) for runs of the terms, with a count that is known when compiling.
// Rows that share a cell must wait for each other, and the other terms of a run fill that wait.
template <int most = 7, class Work>
GLMFAST_INLINE void in_runs(const Entries* terms, Index count, Work work) {
    for (; count >= most; terms += most, count -= most) {
        work(terms, std::integral_constant<int, most>());
    }
    if constexpr (most > 1) in_runs<most - 1>(terms, count, work);
}

// Calls add(row, k, place(row, k)) for all rows and k < count. A load may have to wait until the
// places of all earlier stores are known, so about eight places are found before any is used.
template <int count, class Place, class Add>
GLMFAST_INLINE void add_at_places(Place place, Add add) {
    constexpr int n_rows = count > 4 ? 1 : count > 2 ? 2 : 8 / count;
    for (Index first = 0; first < block_rows; first += n_rows) {
        double* places[n_rows][count];
        for (int row = 0; row < n_rows; ++row) {
            for (int k = 0; k < count; ++k) places[row][k] = place(first + row, k);
        }
        std::atomic_signal_fence(std::memory_order_seq_cst);  // for the compiler alone
        for (int row = 0; row < n_rows; ++row) {
            for (int k = 0; k < count; ++k) add(first + row, k, places[row][k]);
        }
    }
}

// For each term: table[line(row) + cell] += amount, times the entry's value if it has one.
template <bool valued, class Line>
void scatter(const Entries* terms, Index n_terms, const Column& amounts, double* table, Line line) {
    in_runs(terms, n_terms, [&](const Entries* run, auto count) {
        add_at_places<count>(
            [=](Index row, int k) { return table + (line(row) + run[k].cells[row]); },
            [&](Index row, int k, double* sum) {
                *sum += valued ? amounts[row] * run[k].values[row] : amounts[row];
            });
    });
}

template <class Line>
void scatter(const SplineEntries& term, const Column& amounts, double* table, Line line) {
    add_at_places<1>(
        [&](Index row, int) { return table + (line(row) + term.cells[row]); },
        [&](Index row, int, double* sums) { term.values[row].add_to(sums, amounts[row]); });
}

inline constexpr auto one_line = [](Index) { return Index{0}; };

// For each term: target += effects[cell], times the entry's value if it has one.
template <bool valued>
void gather(const Entries* terms, Index n_terms, const double* effects, Column& target) {
    in_runs(terms, n_terms, [&](const Entries* run, auto count) {
        for (Index row = 0; row < block_rows; ++row) {
            double sum = target[row];
            for (int k = 0; k < count; ++k) {
                const double effect = effects[run[k].cells[row]];
                sum += valued ? effect * run[k].values[row] : effect;
            }
            target[row] = sum;
        }
    });
}

}  // namespace glmfast::GLMFAST_ISA
