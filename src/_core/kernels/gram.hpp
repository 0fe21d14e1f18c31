// X'WX for a whole design. The part of a factor is a weighted cross-tabulation, so a row costs
// the square of the number of terms, whatever the number of levels.
#pragma once

#include "../model.hpp"
#include "dense_gram.hpp"
#include "indexed_products.hpp"

namespace glmfast::GLMFAST_ISA {

// The sums lie one after another: dense x dense; indexed x dense; then the lower triangle of the
// sparse columns, or else the diagonal and a table for each term. A table has a line for each of
// the term's cells, with a sum for every earlier indexed cell, and for a spline four more.
class Gram {
  public:
    Gram(const Design& design, const Cells& cells)
        : design_(design),
          cells_(cells),
          dense_width_(design.dense_width()),
          has_ones_(!cells.indicators.empty() && design.starts_with_ones()),
          dense_(dense_width_),
          by_dense_(design, cells, dense_width_),
          indexed_start_(dense_.n_sums() + by_dense_.n_sums()),
          n_sums_(indexed_start_ + triangle(design.sparse.width)) {
        if (!design.coded.empty()) n_sums_ += cells.width();
        for_each_term([&](const Term& term, Index own) { n_sums_ += table_size(term, own); });
    }

    Index n_sums() const { return n_sums_; }

    void add(Block& block, const Column& weights, double* sums) {
        add(block, weights, sums, block.everything(), block.everything());
    }

    // At least the products of the columns of one predictor with those of another.
    void add(Block& block, const Column& weights, double* sums, Reach one, Reach other) {
        dense_.add(block, weights, sums, std::max(one.dense, other.dense),
                   std::min(one.dense, other.dense));
        if (!one.indexed && !other.indexed) return;
        by_dense_.add(
            block, [&](Index j, Index row) { return block.dense(j).load(row) * weights.load(row); },
            sums + dense_.n_sums());
        if (!one.indexed || !other.indexed) return;
        if (!design_.coded.empty()) add_coded(block, weights, sums + indexed_start_);
        if (design_.sparse.width) add_sparse(block, weights, sums + indexed_start_);
    }

    void write(const double* sums, const GramOutput& output) const {
        const auto emit = [&](Index cell, Index other, double sum) {
            if (sum == 0) return;
            cells_.for_each_column(cell, [&](Index i) {
                cells_.for_each_column(other, [&](Index j) {
                    output.add(i, j, sum);
                    if (cell != other) output.add(j, i, sum);
                });
            });
        };
        dense_.unpack(sums, [&](Index i, Index j, double sum) {
            output.add(i, j, sum);
            if (i != j) output.add(j, i, sum);
        });
        for (Index i = dense_width_; i < cells_.width(); ++i) {
            const double* line = by_dense_.line(sums + dense_.n_sums(), i);
            for (Index j = 0; j < dense_width_; ++j) emit(i, j, line[j]);
            // An indicator's square is its product with a column of ones.
            if (has_ones_ && i >= cells_.indicators[0].first) emit(i, i, line[0]);
        }
        const double* next = sums + indexed_start_;
        for (Index i = dense_width_; i < dense_width_ + design_.sparse.width; ++i) {
            for (Index j = dense_width_; j <= i; ++j) emit(i, j, *next++);
        }
        for (Index i = 0; !design_.coded.empty() && i < cells_.width(); ++i) emit(i, i, *next++);
        for_each_term([&](const Term& term, Index own) {
            for (Index i = term.first; i < term.first + term.width; ++i, next += own) {
                for (Index j = dense_width_; j < term.first; ++j) emit(i, j, *next++);
                const Index place = (i - term.first) % 4;
                for (Index k = 0; own && k <= place; ++k) emit(i, i - place + k, next[k]);
            }
        });
    }

  private:
    static Index triangle(Index size) { return size * (size + 1) / 2; }

    // Calls visit(term, the sums that a line has within the term).
    template <class Visit>
    void for_each_term(Visit visit) const {
        for (const Term& term : cells_.splines) visit(term, 4);
        for (const Term& term : cells_.valued) visit(term, 0);
        for (const Term& term : cells_.indicators) visit(term, 0);
    }

    Index line_length(const Term& term, Index own) const { return term.first - dense_width_ + own; }
    Index table_size(const Term& term, Index own) const {
        return term.width * line_length(term, own);
    }

    void add_coded(const Block& block, const Column& weights, double* diagonal) const {
        double* table = diagonal + cells_.width();
        for (std::size_t k = 0; k < cells_.splines.size(); ++k) {
            add_spline(block, k, weights, table);
            table += table_size(cells_.splines[k], 4);
        }
        for (std::size_t k = 0; k < cells_.valued.size(); ++k) {
            const Entries& entries = block.valued()[k];
            Column amounts;
            for (Index row = 0; row < block_rows; ++row) {
                amounts[row] = weights[row] * entries.values[row];
            }
            scatter<true>(&entries, 1, amounts, diagonal, one_line);
            add_factor(block, cells_.valued[k], entries, amounts, k, 0, table);
            table += table_size(cells_.valued[k], 0);
        }
        const std::vector<Entries>& indicators = block.indicators();
        if (!has_ones_)
            scatter<false>(indicators.data(), indicators.size(), weights, diagonal, one_line);
        for (std::size_t k = 0; k < indicators.size(); ++k) {
            const Term& term = cells_.indicators[k];
            add_factor(block, term, indicators[k], weights, cells_.valued.size(), k, table);
            table += table_size(term, 0);
        }
    }

    // With the splines, and with so many of the other terms.
    void add_factor(const Block& block, const Term& term, const Entries& entries,
                    const Column& amounts, Index n_valued, Index n_indicators,
                    double* table) const {
        // Unsigned halves, which every instruction set can multiply as vectors.
        const auto length = static_cast<std::uint32_t>(line_length(term, 0));
        const Index origin = term.first * length + dense_width_;
        Index lines[block_rows];
        for (Index row = 0; row < block_rows; ++row) {
            lines[row] = std::uint64_t{static_cast<std::uint32_t>(entries.cells[row])} * length;
            lines[row] -= origin;
        }
        const auto line = [&](Index row) { return lines[row]; };
        for (const SplineEntries& spline : block.splines()) scatter(spline, amounts, table, line);
        scatter<true>(block.valued().data(), n_valued, amounts, table, line);
        scatter<false>(block.indicators().data(), n_indicators, amounts, table, line);
    }

    void add_spline(const Block& block, std::size_t number, const Column& weights,
                    double* table) const {
        const Term& term = cells_.splines[number];
        const SplineEntries& own = block.splines()[number];
        const Index length = line_length(term, 4);
        for (const SplineEntries* other = block.splines().data(); other <= &own; ++other) {
            add_at_places<1>(
                [&](Index row, int) {
                    const Index cell = other == &own ? term.first : other->cells[row];
                    return table + (own.cells[row] - term.first) * length + cell - dense_width_;
                },
                [&](Index row, int, double* sums) {
                    const Four values = other->values[row];
                    const double weight = weights[row];
                    for (int k = 0; k < 4; ++k) {
                        values.add_to(sums + k * length, weight * own.values[row].values[k]);
                    }
                });
        }
    }

    void add_sparse(const Block& block, const Column& weights, double* sums) const {
        const SparsePart& sparse = design_.sparse;
        for (Index row = 0; row < block.count(); ++row) {
            const Index* range = sparse.row_starts + block.stored_row(row);
            for (Index i = range[0]; i < range[1]; ++i) {
                double* line = sums + triangle(sparse.columns[i]);
                const double weighted = weights[row] * sparse.values[i];
                for (Index j = range[0]; j <= i; ++j) {
                    line[sparse.columns[j]] += weighted * sparse.values[j];
                }
            }
        }
    }

    const Design& design_;
    const Cells& cells_;
    const Index dense_width_;
    const bool has_ones_;
    const DenseGram dense_;
    IndexedProducts by_dense_;
    const Index indexed_start_;
    Index n_sums_;
};

}  // namespace glmfast::GLMFAST_ISA
