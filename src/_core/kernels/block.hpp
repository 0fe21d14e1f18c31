// A block of the design's rows, held in cache, and its products with vectors.
#pragma once

#include <initializer_list>

#include "pack.hpp"
#include "scatter.hpp"

namespace glmfast::GLMFAST_ISA {

// A row without an entry has code 0 and value 0, so that no loop needs a branch.
struct CodedBlock {
    std::int32_t codes[block_rows];
    Column values;
    Index first_column;
    Index width;
};

class Block {
  public:
    explicit Block(const Design& design)
        : design_(design), dense_(design.dense_width()), coded_(design.coded.size()) {
        Index column = dense_width();
        for (std::size_t term = 0; term < coded_.size(); ++term) {
            coded_[term].first_column = column;
            coded_[term].width = design.coded[term].width;
            column += design.coded[term].width;
        }
    }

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
        for (std::size_t term = 0; term < coded_.size(); ++term) {
            load_codes(design_.coded[term], coded_[term]);
        }
        for (Index derived = 0; derived < design_.n_derived; ++derived) {
            Column& target = dense_[column + derived];
            target.fill(nullptr, 0, 0, 0.0);
            add_product(design_.derived + derived * design_.width(), column, target);
        }
    }

    Index count() const { return rows_.count; }
    Index stored_row(Index row) const { return rows_.positions[row]; }
    Index dense_width() const { return static_cast<Index>(dense_.size()); }
    const Column& dense(Index column) const { return dense_[column]; }
    const std::vector<CodedBlock>& coded() const { return coded_; }

    // Calls visit(column, value) for the coded or sparse entries of a row, by rising column.
    template <class Visit>
    GLMFAST_INLINE void for_each_entry(Index row, Visit visit) const {
        for (const CodedBlock& term : coded_) {
            visit(term.first_column + term.codes[row], term.values[row]);
        }
        for_each_sparse_entry(row, visit);
    }

    // target += X * coefficients.
    void add_product(const double* coefficients, Column& target) {
        add_product(coefficients, dense_width(), target);
    }

    // sums += X' * values.
    void add_transposed_product(const Column& values, double* sums) {
        Prefetcher local = prefetcher;
        const Index width = dense_width();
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
        for (const CodedBlock& term : coded_) {
            scatter.add(
                sums + term.first_column, [&](Index row) { return term.codes[row]; },
                [&](Index row) { return values.load(row) * term.values.load(row); });
        }
        if (!coded_.empty()) scatter.finish();
        for (Index row = 0; design_.sparse.width && row < count(); ++row) {
            const double factor = values[row];
            for_each_sparse_entry(
                row, [&](Index column, double value) { sums[column] += factor * value; });
        }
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
    Scatter scatter;

  private:
    template <class Visit>
    GLMFAST_INLINE void for_each_sparse_entry(Index row, Visit visit) const {
        const SparsePart& sparse = design_.sparse;
        if (!sparse.width) return;
        const Index* range = sparse.row_starts + rows_.positions[row];
        for (Index entry = range[0]; entry < range[1]; ++entry) {
            visit(dense_width() + sparse.columns[entry], sparse.values[entry]);
        }
    }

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

    void load_codes(const CodedPart& part, CodedBlock& term) const {
        const Index count = rows_.count;
        if (rows_.consecutive && count == block_rows && !part.values) {
            const std::int32_t* codes = part.codes + rows_.positions[0];
            for (Index row = 0; row < block_rows; ++row) {
                const std::int32_t code = codes[row];
                term.values[row] = static_cast<std::int32_t>(code >= 0);
                term.codes[row] = std::max(code, 0);
            }
            return;
        }
        if (rows_.consecutive) {
            std::copy_n(part.codes + rows_.positions[0], count, term.codes);
            term.values.fill(part.values, rows_.positions[0], count, 1.0);
        } else {
            for (Index row = 0; row < count; ++row) {
                term.codes[row] = part.codes[rows_.positions[row]];
                term.values[row] = part.values ? part.values[rows_.positions[row]] : 1.0;
            }
        }
        std::fill(term.codes + count, term.codes + block_rows, -1);
        for (Index row = 0; row < block_rows; ++row) {
            term.values[row] = term.codes[row] < 0 ? 0.0 : term.values[row];
            term.codes[row] = std::max(term.codes[row], 0);
        }
    }

    // Reads only the first `n_dense` dense columns: a derived one must not read its like.
    void add_product(const double* coefficients, Index n_dense, Column& target) {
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
        for (const CodedBlock& term : coded_) {
            const double* effects = coefficients + term.first_column;
            for (Index row = 0; row < block_rows; row += lanes) {
                alignas(64) double found[lanes];
                for (Index lane = 0; lane < lanes; ++lane)
                    found[lane] = effects[term.codes[row + lane]];
                target.store(
                    row, fma(Vector::load_aligned(found), term.values.load(row), target.load(row)));
            }
        }
        for (Index row = 0; design_.sparse.width && row < count(); ++row) {
            double sum = target[row];
            for_each_sparse_entry(
                row, [&](Index column, double value) { sum += coefficients[column] * value; });
            target[row] = sum;
        }
    }

    const Design& design_;
    std::vector<SpacedColumn> dense_;
    std::vector<CodedBlock> coded_;
    StoredRows rows_;
    PrefetchPlan plan_;
};

}  // namespace glmfast::GLMFAST_ISA
