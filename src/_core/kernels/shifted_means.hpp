// The sums of the means and their gradients, with every linear predictor moved by each of some
// shifts: what a factor's levels would give, were all rows of that level.
#pragma once

#include "indexed_products.hpp"
#include "terms.hpp"

namespace glmfast::GLMFAST_ISA {

// The sums lie one after another: for each shift its means, their slopes and the dense gradient;
// then the other gradients.
class ShiftedMeans {
  public:
    // More would push the sums out of the cache.
    static constexpr Index most_shifts = 16;

    ShiftedMeans(const Design& design, const Cells& cells, const double* shifts, Index count)
        : cells_(cells),
          stored_width_(design.width()),
          dense_width_(design.dense_width()),
          shifts_(shifts, shifts + count),
          slopes_(count),
          indexed_start_(count * (2 + dense_width_)),
          indexed_(design, cells, count) {}

    Index n_sums() const { return indexed_start_ + indexed_.n_sums(); }

    void add(Block& block, const Model& model, const BlockTerms& terms, double* sums) {
        for (std::size_t k = 0; k < shifts_.size(); ++k) {
            double* const own = sums + k * (2 + dense_width_);
            add_means(model, terms, shifts_[k], slopes_[k], own);
            block.add_dense_products(slopes_[k], own + 2, dense_width_);
        }
        indexed_.add(
            block, [&](Index k, Index row) { return slopes_[k].load(row); }, sums + indexed_start_);
    }

    void write(const double* sums, double* means, double* gradients) const {
        std::vector<double> gradient(cells_.width());
        for (std::size_t k = 0; k < shifts_.size(); ++k) {
            const double* const own = sums + k * (2 + dense_width_);
            std::copy_n(own, 2, means + 2 * k);
            for (Index cell = 0; cell < cells_.width(); ++cell) {
                gradient[cell] = cell < dense_width_
                                     ? own[2 + cell]
                                     : indexed_.line(sums + indexed_start_, cell)[k];
            }
            cells_.fold(gradient.data(), gradients + k * stored_width_);
        }
    }

  private:
    const Cells& cells_;
    const Index stored_width_, dense_width_;
    const std::vector<double> shifts_;
    std::vector<SpacedColumn> slopes_;
    const Index indexed_start_;
    IndexedProducts indexed_;
};

}  // namespace glmfast::GLMFAST_ISA
