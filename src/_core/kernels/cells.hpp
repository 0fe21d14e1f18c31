// The columns in which a pass keeps its sums, and the way between those and the design's own.
#pragma once

#include <algorithm>

#include "simd.hpp"

namespace glmfast::GLMFAST_ISA {

// Cells of which a row touches one, or in a spline four neighbours.
struct Term {
    // The first varies fastest. Only indicators have more than one.
    std::vector<const CodedPart*> parts;
    Index first = 0;
    Index width = 0;
};

// The dense and the sparse columns are cells as they are. Small factors are crossed into one term,
// so that a row has fewer sums to add to, and those are folded back at the end.
class Cells {
  public:
    // Each cell is the stored column of that number.
    explicit Cells(const Design& design) : design_(design), width_(design.dense_width()) {
        for (const CodedPart& part : design.coded) {
            (part.spline.x ? splines : valued).push_back({{&part}, width_, part.width});
            width_ += part.width;
        }
        width_ += design.sparse.width;
    }

    // Splines come first, then the terms with values, then the indicators.
    Cells(const Design& design, bool with_gram) : design_(design), width_(design.dense_width()) {
        for (const CodedPart& part : design.coded) {
            if (part.spline.x || part.values) {
                (part.spline.x ? splines : valued).push_back({{&part}, 0, part.width});
            }
        }
        if (splines.size() + valued.size() < design.coded.size()) cross(with_gram);
        for (auto* terms : {&splines, &valued, &indicators}) {
            for (Term& term : *terms) term.first = width_, width_ += term.width;
        }
        width_ += design.sparse.width;
        if (!design.coded.empty()) list_columns();
    }

    Index width() const { return width_; }

    // Calls visit(column) for each stored column that is 1, or the cell's value, in its rows.
    template <class Visit>
    GLMFAST_INLINE void for_each_column(Index cell, Visit visit) const {
        if (starts_.empty()) return visit(cell);
        for (Index k = starts_[cell]; k < starts_[cell + 1]; ++k) visit(columns_[k]);
    }

    // Each cell's coefficient, for `count` vectors stored one after another.
    std::vector<double> spread(const double* coefficients, Index count = 1) const {
        std::vector<double> effects(count * width_);
        for (Index k = 0; k < count; ++k, coefficients += design_.width()) {
            for (Index cell = 0; cell < width_; ++cell) {
                double& effect = effects[k * width_ + cell];
                for_each_column(cell, [&](Index column) { effect += coefficients[column]; });
            }
        }
        return effects;
    }

    // Each stored column's sum, from those of the cells.
    void fold(const double* sums, double* folded) const {
        std::fill_n(folded, design_.width(), 0.0);
        for (Index cell = 0; cell < width_; ++cell) {
            for_each_column(cell, [&](Index column) { folded[column] += sums[cell]; });
        }
    }

    std::vector<Term> splines, valued;
    std::vector<Term> indicators;  // each factor has a first level for the rows without an entry

  private:
    // As far as the sums stay in cache, and are few beside the rows.
    void cross(bool with_gram) {
        if (!with_gram) return cross_up_to(std::min<Index>(1024, design_.n_rows / 256));
        const Index uncrossed = design_.indexed_width() * design_.indexed_width() / 2;
        const Index most_sums = std::min(design_.n_rows, std::max<Index>(1 << 17, 2 * uncrossed));
        for (Index most_cells : {128, 64, 32, 16, 1}) {
            cross_up_to(most_cells);
            Index earlier = 0, n_sums = 0;
            for (const auto* terms : {&splines, &valued, &indicators}) {
                for (const Term& term : *terms)
                    n_sums += term.width * earlier, earlier += term.width;
            }
            if (n_sums <= most_sums) return;
        }
    }

    // The largest factor first, each into the first term that has room for it.
    void cross_up_to(Index most_cells) {
        std::vector<const CodedPart*> factors;
        for (const CodedPart& part : design_.coded) {
            if (!part.spline.x && !part.values) factors.push_back(&part);
        }
        std::stable_sort(
            factors.begin(), factors.end(),
            [](const CodedPart* a, const CodedPart* b) { return a->width > b->width; });
        indicators.clear();
        for (const CodedPart* factor : factors) {
            const Index levels = factor->width + 1;
            auto term = std::find_if(indicators.begin(), indicators.end(), [&](const Term& other) {
                return other.width * levels <= most_cells;
            });
            if (term == indicators.end()) term = indicators.insert(term, {{}, 0, 1});
            term->parts.push_back(factor);
            term->width *= levels;
        }
    }

    void list_columns() {
        std::vector<Index> firsts{design_.dense_width()};  // of each coded part
        for (const CodedPart& part : design_.coded) firsts.push_back(firsts.back() + part.width);
        starts_.reserve(width_ + 1), columns_.reserve(width_);
        for (Index column = 0; column < firsts[0]; ++column) {
            starts_.push_back(column), columns_.push_back(column);
        }
        for (const auto* terms : {&splines, &valued, &indicators}) {
            const Index empty_levels = terms == &indicators;
            for (const Term& term : *terms) {
                for (Index cell = 0; cell < term.width; ++cell) {
                    starts_.push_back(static_cast<Index>(columns_.size()));
                    Index rest = cell;
                    for (const CodedPart* part : term.parts) {
                        const Index code = rest % (part->width + empty_levels) - empty_levels;
                        rest /= part->width + empty_levels;
                        if (code >= 0) columns_.push_back(firsts[part - &design_.coded[0]] + code);
                    }
                }
            }
        }
        starts_.push_back(static_cast<Index>(columns_.size()));
    }

    const Design& design_;
    Index width_;
    std::vector<Index> starts_, columns_;
};

}  // namespace glmfast::GLMFAST_ISA
