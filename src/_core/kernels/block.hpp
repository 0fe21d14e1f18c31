// A block of the design's rows, held in cache, and its products with vectors.
#pragma once

#include <initializer_list>

#include "scatter.hpp"

namespace glmfast::GLMFAST_ISA {

// Its columns are the cells, and so are the places of coefficients and sums.
class Block {
  public:
    Block(const Design& design, const Cells& cells)
        : design_(design),
          cells_(cells),
          has_indexed_(design.indexed_width() > 0),
          dense_(design.dense_width()),
          derived_(cells.spread(design.derived, design.n_derived)),
          splines_(cells.splines.size()),
          valued_(cells.valued.size()),
          indicators_(cells.indicators.size()) {}

    // Loads `count` rows, pads them with rows of zeros, and plans to prefetch the `following`
    // rows of the design and of the given vectors.
    void load(Index start, Index count, Index following,
              std::initializer_list<const double*> vectors = {}) {
        locate(start, count);
        plan_prefetch(start + count, following, vectors);
        Index column = 0;
        for (const DensePart& part : design_.dense) {
            pack(part, rows_, dense_.data() + column, prefetcher);
            column += part.columns;
        }
        for (std::size_t k = 0; k < splines_.size(); ++k) {
            load_spline(cells_.splines[k], rows_, splines_[k]);
        }
        for (std::size_t k = 0; k < valued_.size(); ++k) {
            load_valued(*cells_.valued[k].parts[0], cells_.valued[k].first, rows_, valued_[k]);
        }
        for (std::size_t k = 0; k < indicators_.size(); ++k) {
            load_indicators(cells_.indicators[k], rows_, indicators_[k]);
        }
        for (Index derived = 0; derived < design_.n_derived; ++derived) {
            Column& target = dense_[column + derived];
            target.fill(nullptr, 0, 0, 0.0);
            // Not all dense columns: a derived one must not read its like.
            add_product(derived_.data() + derived * cells_.width(), target, {column, true});
        }
    }

    Index count() const { return rows_.count; }
    Index stored_row(Index row) const { return rows_.positions[row]; }
    Index dense_width() const { return static_cast<Index>(dense_.size()); }
    const Column& dense(Index column) const { return dense_[column]; }
    const std::vector<SplineEntries>& splines() const { return splines_; }
    const std::vector<Entries>& valued() const { return valued_; }
    const std::vector<Entries>& indicators() const { return indicators_; }
    bool is_sparse() const { return design_.sparse.width > 0; }

    // Calls visit(cell, value) for the coded or sparse entries of a row.
    template <class Visit>
    GLMFAST_INLINE void for_each_entry(Index row, Visit visit) const {
        for (const Entries& term : indicators_) visit(term.cells[row], 1.0);
        for (const SplineEntries& term : splines_) {
            for (int k = 0; k < 4; ++k) visit(term.cells[row] + k, term.values[row].values[k]);
        }
        for (const Entries& term : valued_) visit(term.cells[row], term.values[row]);
        for_each_sparse_entry(row, visit);
    }

    template <class Visit>
    GLMFAST_INLINE void for_each_sparse_entry(Index row, Visit visit) const {
        const SparsePart& sparse = design_.sparse;
        if (!sparse.width) return;
        const Index* range = sparse.row_starts + rows_.positions[row];
        for (Index entry = range[0]; entry < range[1]; ++entry) {
            visit(dense_width() + sparse.columns[entry], sparse.values[entry]);
        }
    }

    Reach everything() const { return {dense_width(), true}; }

    void add_product(const double* coefficients, Column& target) {
        add_product(coefficients, target, everything());
    }

    void add_transposed_product(const Column& values, double* sums) {
        add_transposed_product(values, sums, everything());
    }

    // target += X * coefficients.
    void add_product(const double* coefficients, Column& target, Reach reach) {
        add_dense_product(coefficients, reach.dense, target);
        if (reach.indexed && has_indexed_) add_indexed_product(coefficients, target);
    }

    // sums += X' * values.
    void add_transposed_product(const Column& values, double* sums, Reach reach) {
        add_dense_products(values, sums, reach.dense);
        if (reach.indexed && has_indexed_) add_indexed_products(values, sums);
    }

    // The same for the coded or sparse columns alone.
    void add_indexed_products(const Column& values, double* sums) const {
        for (const SplineEntries& term : splines_) {
            scatter(term, values, sums, one_line);
        }
        scatter<true>(valued_.data(), valued_.size(), values, sums, one_line);
        scatter<false>(indicators_.data(), indicators_.size(), values, sums, one_line);
        for (Index row = 0; design_.sparse.width && row < count(); ++row) {
            const double factor = values[row];
            for_each_sparse_entry(
                row, [&](Index column, double value) { sums[column] += factor * value; });
        }
    }

    // The same for the first dense columns alone.
    void add_dense_products(const Column& values, double* sums, Index width) {
        Prefetcher local = prefetcher;
        // Several columns at a time share the loads of `values`.
        constexpr Index group = std::max<Index>(lanes, 4);
        for (Index first = 0; first < width; first += group) {
            const Column* columns[group];
            Vector even[group], odd[group];
            for (Index k = 0; k < group; ++k) {
                columns[k] = &dense_[std::min(first + k, width - 1)];
                even[k] = odd[k] = 0.0;
            }
            for (Index row = 0; row < block_rows; row += 2 * lanes) {
                for (Index line = 0; line < group * lanes / 16; ++line) local.advance();
                const Vector at_even = values.load(row), at_odd = values.load(row + lanes);
                for (Index k = 0; k < group; ++k) {
                    even[k] = fma(columns[k]->load(row), at_even, even[k]);
                    odd[k] = fma(columns[k]->load(row + lanes), at_odd, odd[k]);
                }
            }
            alignas(64) double totals[group];
            for (Index k = 0; k < group; ++k) even[k] += odd[k];
            for (Index k = 0; k < group; k += lanes)
                xsimd::haddp(even + k).store_aligned(totals + k);
            for (Index k = 0; k < std::min(group, width - first); ++k) sums[first + k] += totals[k];
        }
        prefetcher = local;
    }

    // sums[j] += the sum of weight * x_j^2.
    void add_weighted_squares(const Column& weights, double* sums) const {
        for (Index column = 0; column < dense_width(); ++column) {
            Vector sum(0.0);
            for (Index row = 0; row < block_rows; row += lanes) {
                const Vector values = dense_[column].load(row);
                sum = fma(weights.load(row) * values, values, sum);
            }
            sums[column] += reduce_add(sum);
        }
        for (Index row = 0; row < count(); ++row) {
            if (weights[row] == 0) continue;
            for_each_entry(row, [&](Index column, double value) {
                sums[column] += weights[row] * value * value;
            });
        }
    }

    Prefetcher prefetcher;

  private:
    void locate(Index start, Index count) {
        const Index first = design_.stored_row(start);
        rows_.count = count;
        for (Index row = 0; row < block_rows; ++row) rows_.positions[row] = first + row;
        const Index* selected = design_.selection ? design_.selection + start : nullptr;
        rows_.consecutive = !selected || std::equal(selected, selected + count, rows_.positions);
        if (!rows_.consecutive) std::copy_n(selected, count, rows_.positions);
    }

    void plan_prefetch(Index start, Index count, std::initializer_list<const double*> vectors) {
        plan_.clear();
        if (count > 0) {
            for (const double* vector : vectors) {
                if (vector) plan_.add(vector + start, count * Index{sizeof(double)});
            }
            // A selection with a few gaps is fetched whole; a scattered one row by row.
            const Index first = design_.stored_row(start);
            const Index span = design_.stored_row(start + count - 1) - first + 1;
            for (const CodedPart& part : design_.coded) {
                for (const double* vector : {part.spline.x, part.values}) {
                    if (vector && span == count)
                        plan_.add(vector + first, count * Index{sizeof(double)});
                }
            }
            for (const DensePart& part : design_.dense) {
                if (span > 0 && span <= 2 * count) {
                    plan_.add(part, first, span);
                } else if (part.column_stride == part.element_size && part.columns > 1) {
                    for (Index row = start; row < start + count; ++row) {
                        plan_.add(part, design_.stored_row(row), 1);
                    }
                }
            }
        }
        prefetcher = plan_.start();
    }

    void add_dense_product(const double* coefficients, Index n_dense, Column& target) {
        constexpr Index group = 8;  // independent sums, to cover the latency of an addition
        Prefetcher local = prefetcher;
        const SpacedColumn* columns = dense_.data();
        for (Index row = 0; row < block_rows; row += group * lanes) {
            Vector sums[group];
            for (Index k = 0; k < group; ++k) sums[k] = target.load(row + k * lanes);
            for (Index column = 0; column < n_dense; ++column) {
                for (Index line = 0; line < (lanes + 3) / 4; ++line) local.advance();
                const Vector coefficient(coefficients[column]);
                for (Index k = 0; k < group; ++k) {
                    sums[k] = fma(columns[column].load(row + k * lanes), coefficient, sums[k]);
                }
            }
            for (Index k = 0; k < group; ++k) target.store(row + k * lanes, sums[k]);
        }
        prefetcher = local;
    }

    void add_indexed_product(const double* coefficients, Column& target) const {
        for (const SplineEntries& term : splines_) {
            for (Index row = 0; row < block_rows; ++row) {
                const double *effects = coefficients + term.cells[row],
                             *at = term.values[row].values;
                target[row] += (effects[0] * at[0] + effects[2] * at[2]) +
                               (effects[1] * at[1] + effects[3] * at[3]);
            }
        }
        gather<true>(valued_.data(), valued_.size(), coefficients, target);
        gather<false>(indicators_.data(), indicators_.size(), coefficients, target);
        for (Index row = 0; design_.sparse.width && row < count(); ++row) {
            double sum = target[row];
            for_each_sparse_entry(
                row, [&](Index column, double value) { sum += coefficients[column] * value; });
            target[row] = sum;
        }
    }

    const Design& design_;
    const Cells& cells_;
    const bool has_indexed_;
    std::vector<SpacedColumn> dense_;
    const std::vector<double> derived_;
    std::vector<SplineEntries> splines_;
    std::vector<Entries> valued_, indicators_;
    StoredRows rows_;
    PrefetchPlan plan_;
};

}  // namespace glmfast::GLMFAST_ISA
