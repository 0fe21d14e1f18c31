// X'WX among the dense columns, in tiles whose sums fill the vector registers.
#pragma once

#include "block.hpp"

namespace glmfast::GLMFAST_ISA {

class DenseGram {
  public:
    explicit DenseGram(Index width) : width_(width) {
        for_each_tile([&](Index, Index, Index, Index) { n_sums_ += tile_size; });
    }

    Index n_sums() const { return n_sums_; }

    // At least the corner of so many lines and columns.
    void add(Block& block, const Column& weights, double* sums, Index height, Index breadth) const {
        SpacedColumn weighted[panel_height];
        for_each_tile([&](Index top, Index left, Index position, Index panel) {
            if (top >= height || left >= breadth) return;
            SpacedColumn* const own = weighted + (top - panel);
            for (Index i = 0; left == 0 && i < tile_height; ++i) {
                const Column& column = block.dense(std::max<Index>(top + i, 0));
                for (Index row = 0; row < block_rows; row += lanes) {
                    own[i].store(row, column.load(row) * weights.load(row));
                }
            }
            const Column* plain[tile_width];
            for (Index j = 0; j < tile_width; ++j)
                plain[j] = &block.dense(std::min(left + j, width_ - 1));
            for (Index line = 0; line < 8; ++line) block.prefetcher.advance();
            add_tile(own, plain, sums + position);
        });
    }

    // Calls emit(i, j, sum) for every j <= i.
    template <class Emit>
    void unpack(const double* sums, Emit emit) const {
        for_each_tile([&](Index top, Index left, Index position, Index) {
            for (Index i = std::max<Index>(top, 0); i < top + tile_height; ++i) {
                for (Index j = left; j < left + tile_width && j <= i; ++j) {
                    emit(i, j, sums[position + (i - top) * tile_width + (j - left)]);
                }
            }
        });
    }

  private:
    // Sums, one column of operands and one more operand: 16 registers, or 29 of AVX-512's 32.
    static constexpr Index tile_height = lanes == 8 ? 4 : 3;
    static constexpr Index tile_width = lanes == 8 ? 6 : 4;
    static constexpr Index tile_size = tile_height * tile_width;

    // So many weighted columns stay in the first-level cache, while the others pass by them once.
    static constexpr Index panel_height = 12;

    // Tiles cover the lower triangle. They line up with its bottom, so that the overhang falls
    // on the short rows at the top.
    template <class Visit>
    GLMFAST_INLINE void for_each_tile(Visit visit) const {
        Index position = 0;
        const Index first = width_ - round_up(width_, tile_height);
        for (Index panel = first; panel < width_; panel += panel_height) {
            const Index bottom = std::min(panel + panel_height, width_);
            for (Index left = 0; left < bottom; left += tile_width) {
                for (Index top = panel; top < bottom; top += tile_height) {
                    if (left >= top + tile_height) continue;
                    visit(top, left, position, panel);
                    position += tile_size;
                }
            }
        }
    }

    static GLMFAST_INLINE void add_tile(const SpacedColumn* weighted, const Column* const* plain,
                                        double* sums) {
        Vector tile[tile_size];
        for (Vector& sum : tile) sum = 0.0;
        for (Index row = 0; row < block_rows; row += lanes) {
            Vector held[tile_height];
            for (Index i = 0; i < tile_height; ++i) held[i] = weighted[i].load(row);
            for (Index j = 0; j < tile_width; ++j) {
                const Vector operand = plain[j]->load(row);
                for (Index i = 0; i < tile_height; ++i) {
                    tile[i * tile_width + j] = fma(held[i], operand, tile[i * tile_width + j]);
                }
            }
        }
        for (Index k = 0; k < tile_size; k += lanes) {
            (Vector::load_unaligned(sums + k) + xsimd::haddp(tile + k)).store_unaligned(sums + k);
        }
    }

    Index width_;
    Index n_sums_ = 0;
};

}  // namespace glmfast::GLMFAST_ISA
