// The products of the indexed cells with some dense columns. A row adds to whole lines of them.
#pragma once

#include "block.hpp"

namespace glmfast::GLMFAST_ISA {

class IndexedProducts {
  public:
    IndexedProducts(const Design& design, const Cells& cells, Index n_columns)
        : first_(design.dense_width()),
          n_lines_(cells.width() - first_),
          n_columns_(n_columns),
          length_(n_columns == 1 ? 1 : round_up(n_columns, lanes)),
          rows_(n_lines_ ? block_rows * length_ : 0) {}

    Index n_sums() const { return n_lines_ * length_; }

    // The sums of a cell, one for each column.
    const double* line(const double* sums, Index cell) const {
        return sums + (cell - first_) * length_;
    }

    // `columns(j, row)` gives a vector of the rows of column j. At least as many other sums as
    // there are dense cells must lie before these.
    template <class Columns>
    void add(const Block& block, Columns columns, double* sums) {
        if (rows_.empty()) return;
        if (n_columns_ == 1) {
            Column only;
            for (Index row = 0; row < block_rows; row += lanes) only.store(row, columns(0, row));
            return block.add_indexed_products(only, sums - first_);
        }
        for (Index left = 0; left < length_; left += lanes) {
            for (Index row = 0; row < block_rows; row += lanes) {
                Vector square[lanes];
                for (Index k = 0; k < lanes; ++k) {
                    square[k] = left + k < n_columns_ ? columns(left + k, row) : 0.0;
                }
                xsimd::transpose(square, square + lanes);
                for (Index k = 0; k < lanes; ++k) {
                    square[k].store_aligned(rows_.data() + (row + k) * length_ + left);
                }
            }
        }
        if (length_ == lanes) return add_rows(block, std::integral_constant<Index, lanes>(), sums);
        add_rows(block, length_, sums);
    }

  private:
    template <class Length>
    void add_rows(const Block& block, Length length, double* sums) const {
        const double* const rows = rows_.data();
        const Index first = first_;
        const auto add = [=](Index row, double* target, double value) GLMFAST_INLINE_LAMBDA {
            for (Index k = 0; k < length; k += lanes) {
                const Vector source = Vector::load_aligned(rows + row * length + k);
                fma(source, Vector(value), Vector::load_unaligned(target + k))
                    .store_unaligned(target + k);
            }
        };
        const auto line = [=](Index cell) { return sums + (cell - first) * length; };
        for (const SplineEntries& term : block.splines()) {
            add_at_places<1>([&](Index row, int) { return line(term.cells[row]); },
                             [&](Index row, int, double* target) {
                                 for (int k = 0; k < 4; ++k) {
                                     add(row, target + k * length, term.values[row].values[k]);
                                 }
                             });
        }
        in_runs(block.valued().data(), block.valued().size(), [=](const Entries* run, auto count) {
            add_at_places<count>(
                [=](Index row, int k) { return line(run[k].cells[row]); },
                [=](Index row, int k, double* target) { add(row, target, run[k].values[row]); });
        });
        const std::vector<Entries>& indicators = block.indicators();
        in_runs(indicators.data(), indicators.size(), [=](const Entries* run, auto count) {
            add_at_places<count>([=](Index row, int k) { return line(run[k].cells[row]); },
                                 [=](Index row, int, double* target) { add(row, target, 1.0); });
        });
        for (Index row = 0; block.is_sparse() && row < block.count(); ++row) {
            block.for_each_sparse_entry(
                row, [=](Index column, double value) { add(row, line(column), value); });
        }
    }

    const Index first_, n_lines_, n_columns_, length_;
    Buffer rows_;
};

}  // namespace glmfast::GLMFAST_ISA
