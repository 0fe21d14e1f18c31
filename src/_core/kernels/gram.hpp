// X'WX for a whole design. The part of a factor is a weighted cross-tabulation, so a row costs
// the square of the number of terms, whatever the number of levels.
#pragma once

#include "../model.hpp"
#include "dense_gram.hpp"

namespace glmfast::GLMFAST_ISA {

// The sums lie one after another: dense x dense; indexed x dense; then each coded term's diagonal
// and its tables with the earlier terms, or else the lower triangle of the sparse columns.
class Gram {
  public:
    explicit Gram(const Design& design)
        : design_(design),
          dense_width_(design.dense_width()),
          padded_width_(round_up(dense_width_, lanes)),
          dense_(dense_width_),
          indexed_start_(dense_.n_sums() + design.indexed_width() * padded_width_),
          n_sums_(indexed_start_ + triangle(design.sparse.width)),
          weighted_rows_(design.indexed_width() ? block_rows * padded_width_ : 0) {
        Index earlier = 0;
        for (const CodedPart& part : design.coded) {
            n_sums_ += part.width * (1 + earlier);
            earlier += part.width;
        }
    }

    Index n_sums() const { return n_sums_; }

    void add(Block& block, const Column& weights, double* sums) {
        dense_.add(block, weights, sums);
        if (!weighted_rows_.empty()) add_indexed_by_dense(block, weights, sums + dense_.n_sums());
        add_coded(block, weights, sums + indexed_start_);
        if (design_.sparse.width) add_sparse(block, weights, sums + indexed_start_);
    }

    void write(const double* sums, const GramOutput& output) const {
        const auto emit = [&](Index i, Index j, double sum) {
            const Index row = output.positions[i], column = output.positions[j];
            if (row < 0 || column < 0) return;
            output.matrix[row * output.size + column] = sum;
            output.matrix[column * output.size + row] = sum;
        };
        dense_.unpack(sums, emit);
        const double* next = sums + dense_.n_sums();
        for (Index i = dense_width_; i < design_.width(); ++i, next += padded_width_) {
            for (Index j = 0; j < dense_width_; ++j) emit(i, j, next[j]);
        }
        Index first = dense_width_;
        for (const CodedPart& part : design_.coded) {
            for (Index i = first; i < first + part.width; ++i) {
                for (Index j = dense_width_; j < first; ++j) emit(i, j, *next++);
                emit(i, i, *next++);
            }
            first += part.width;
        }
        for (Index i = first; i < first + design_.sparse.width; ++i) {
            for (Index j = first; j <= i; ++j) emit(i, j, *next++);
        }
    }

  private:
    static Index triangle(Index size) { return size * (size + 1) / 2; }

    void add_indexed_by_dense(const Block& block, const Column& weights, double* sums) {
        const Index width = padded_width_, first = dense_width_, count = block.count();
        double* const weighted_rows = weighted_rows_.data();
        for (Index left = 0; left < width; left += lanes) {
            for (Index row = 0; row < block_rows; row += lanes) {
                Vector square[lanes];
                for (Index k = 0; k < lanes; ++k) {
                    square[k] = left + k < first
                                    ? block.dense(left + k).load(row) * weights.load(row)
                                    : 0.0;
                }
                xsimd::transpose(square, square + lanes);
                for (Index k = 0; k < lanes; ++k) {
                    square[k].store_aligned(weighted_rows + (row + k) * width + left);
                }
            }
        }
        const auto add_part = [](Vector source, double value, double* target) {
            fma(source, Vector(value), Vector::load_unaligned(target)).store_unaligned(target);
        };
        if (width == lanes && !design_.sparse.width) {
            const CodedBlock *begin = block.coded().data(), *end = begin + block.coded().size();
            for (Index row = 0; row < count; ++row) {
                const Vector source = Vector::load_aligned(weighted_rows + row * lanes);
                for (const CodedBlock* term = begin; term != end; ++term) {
                    const Index line = term->first_column - first + term->codes[row];
                    add_part(source, term->values[row], sums + line * lanes);
                }
            }
            return;
        }
        for (Index row = 0; row < count; ++row) {
            const double* source = weighted_rows + row * width;
            block.for_each_entry(row, [=](Index column, double value) {
                double* target = sums + (column - first) * width;
                for (Index k = 0; k < width; k += lanes) {
                    add_part(Vector::load_aligned(source + k), value, target + k);
                }
            });
        }
    }

    // Each level has a line of sums: one for every earlier coded column, then its own diagonal.
    void add_coded(Block& block, const Column& weights, double* sums) const {
        const CodedBlock* const terms = block.coded().data();
        for (const CodedBlock& term : block.coded()) {
            const Index length = term.first_column - dense_width_ + 1;
            Index lines[block_rows];
            Column weighted;
            for (Index row = 0; row < block_rows; ++row) {
                // Unsigned halves, which every instruction set can multiply as vectors.
                lines[row] = std::uint64_t{static_cast<std::uint32_t>(term.codes[row])} *
                             static_cast<std::uint32_t>(length);
                weighted[row] = weights[row] * term.values[row];
            }
            for (const CodedBlock* other = terms; other <= &term; ++other) {
                const std::int32_t mask = other == &term ? 0 : -1;
                block.scatter.add(
                    sums + other->first_column - dense_width_,
                    [&](Index row) { return lines[row] + (other->codes[row] & mask); },
                    [&](Index row) { return weighted.load(row) * other->values.load(row); });
            }
            sums += term.width * length;
        }
        block.scatter.finish();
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
    const Index dense_width_, padded_width_;
    const DenseGram dense_;
    const Index indexed_start_;
    Index n_sums_;
    Buffer weighted_rows_;
};

}  // namespace glmfast::GLMFAST_ISA
