// Adds each row's amount to a place in a table, for many tables.
#pragma once

#include "simd.hpp"

namespace glmfast::GLMFAST_ISA {

// Rows that share a place must wait for each other, and neighbouring rows often do. Updating
// several tables side by side fills that wait.
class Scatter {
  public:
    // Row i adds amount(i) to table[place(i)]. The tables must not share a cell.
    template <class Place, class Amount>
    GLMFAST_INLINE void add(double* table, Place place, Amount amount) {
        tables_[count_] = table;
        Index* const places = places_[count_];
        Column& amounts = amounts_[count_];
        for (Index row = 0; row < block_rows; ++row) places[row] = place(row);
        for (Index row = 0; row < block_rows; row += lanes) amounts.store(row, amount(row));
        if (++count_ == capacity) finish();
    }

    void finish() {
        update<capacity>();
        count_ = 0;
    }

  private:
    static constexpr int capacity = 5;

    template <int count>
    GLMFAST_INLINE void update() {
        if constexpr (count > 0) {
            if (count_ < count) return update<count - 1>();
            double* tables[count];
            std::copy_n(tables_, count, tables);
            for (Index row = 0; row < block_rows; ++row) {
                double *cells[count], sums[count];
                for (int k = 0; k < count; ++k) {
                    cells[k] = tables[k] + places_[k][row];
                    sums[k] = *cells[k] + amounts_[k][row];
                }
                for (int k = 0; k < count; ++k) *cells[k] = sums[k];
            }
        }
    }

    Column amounts_[capacity];
    Index places_[capacity][block_rows];
    double* tables_[capacity];
    int count_ = 0;
};

}  // namespace glmfast::GLMFAST_ISA
