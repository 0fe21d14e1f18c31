// x'Ax for each row x of a block: leverages, and the variances of predictions.
#pragma once

#include "block.hpp"

namespace glmfast::GLMFAST_ISA {

class QuadraticForms {
  public:
    // The matrix is symmetric, so only its lower triangle is visited, doubled off the diagonal.
    QuadraticForms(const Design& design, const double* matrix)
        : matrix_(matrix), width_(design.width()), dense_width_(design.dense_width()) {
        for (Index top = 0; top < dense_width_; top += height) {
            for (Index j = 0; j < std::min(top + height, dense_width_); ++j) {
                for (Index i = top; i < top + height; ++i) {
                    const bool inside = i < dense_width_ && j <= i;
                    strips_.push_back(inside ? (i == j ? 1 : 2) * matrix[i * width_ + j] : 0.0);
                }
            }
        }
    }

    void evaluate(Block& block, Column& forms) const {
        forms.fill(nullptr, 0, 0, 0.0);
        for (Index row = 0; row < block_rows; row += breadth * lanes) add_dense(block, row, forms);
        std::vector<std::pair<Index, double>> earlier;
        for (Index row = 0; width_ > dense_width_ && row < block.count(); ++row) {
            double form = 0;
            earlier.clear();
            block.for_each_entry(row, [&](Index i, double value) {
                const double* line = matrix_ + i * width_;
                double sum = line[i] * value / 2;
                for (Index j = 0; j < dense_width_; ++j) sum += line[j] * block.dense(j)[row];
                for (const auto& [j, other] : earlier) sum += line[j] * other;
                form += value * sum;
                earlier.emplace_back(i, value);
            });
            forms[row] += 2 * form;
        }
    }

  private:
    // Lines of the matrix, and vectors of rows, handled at once.
    static constexpr Index height = 3, breadth = 4;

    void add_dense(Block& block, Index row, Column& forms) const {
        const double* strip = strips_.data();
        for (Index top = 0; top < dense_width_; top += height) {
            for (Index line = 0; line < height * breadth * lanes / 8; ++line)
                block.prefetcher.advance();
            const Index stop = std::min(top + height, dense_width_);
            Vector sums[height][breadth];
            for (Index i = 0; i < height; ++i) {
                for (Index k = 0; k < breadth; ++k) sums[i][k] = 0.0;
            }
            for (Index j = 0; j < stop; ++j, strip += height) {
                for (Index k = 0; k < breadth; ++k) {
                    const Vector values = block.dense(j).load(row + k * lanes);
                    for (Index i = 0; i < height; ++i) {
                        sums[i][k] = fma(values, Vector(strip[i]), sums[i][k]);
                    }
                }
            }
            for (Index k = 0; k < breadth; ++k) {
                Vector total = forms.load(row + k * lanes);
                for (Index i = 0; i < height; ++i) {
                    const Column& column = block.dense(std::min(top + i, stop - 1));
                    total = fma(sums[i][k], column.load(row + k * lanes), total);
                }
                forms.store(row + k * lanes, total);
            }
        }
    }

    const double* matrix_;
    Index width_, dense_width_;
    std::vector<double> strips_;
};

}  // namespace glmfast::GLMFAST_ISA
