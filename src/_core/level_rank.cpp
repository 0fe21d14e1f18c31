#include "level_rank.hpp"

#include <algorithm>
#include <numeric>
#include <queue>
#include <random>
#include <utility>

namespace glmfast {
namespace {

using Level = std::int32_t;
using Residue = std::int64_t;

Residue reciprocal(Residue value) {
    Residue result = 1;
    for (Residue exponent = prime_modulus - 2; exponent; exponent /= 2) {
        if (exponent % 2) result = result * value % prime_modulus;
        value = value * value % prime_modulus;
    }
    return result;
}

// Sparse Gaussian elimination. Each row says that the values of its levels add up to zero. The
// levels are put in an order, and each is either free or a combination of earlier ones.
class Echelon {
  public:
    Echelon(const std::vector<Coding>& factors, Index n_rows) : factors_(factors), n_rows_(n_rows) {
        for (const Coding& factor : factors) firsts_.push_back(firsts_.back() + factor.n_levels);
        places_.assign(firsts_.back(), -1);
        coefficients_.assign(firsts_.back(), 0);
        values_.resize(firsts_.back());
        order_levels();
    }

    // Random values show which rows follow from the earlier ones, so that few need reducing.
    bool add_rows(Index budget) {
        draw();
        Index wasted = 0;
        for (Index row = 0; row < n_rows_; ++row) {
            Residue sum = 0;
            for_each_level(row, [&](Level level) { sum += values_[places_[level]]; });
            if (sum % prime_modulus == 0) continue;
            const Index before = work_;
            if (!reduce(row)) wasted += work_ - before;
            if (wasted > static_cast<Index>(terms_.size()) / 8) draw(), wasted = 0;
            if (work_ > budget) return false;
        }
        return true;
    }

    Index n_free() const {
        return std::count_if(spans_.begin(), spans_.end(), [](Span own) { return own.begin < 0; });
    }

    void write_null_vector(std::int32_t* target) {
        draw();
        for (Level place : places_) *target++ = static_cast<std::int32_t>(values_[place]);
    }

  private:
    struct Term {
        Level place;
        std::int32_t coefficient;
    };
    struct Span {
        Index begin = -1, end = -1;  // of the terms that define a level; none for a free one
    };

    template <class Visit>
    void for_each_level(Index row, Visit visit) const {
        for (std::size_t k = 0; k < factors_.size(); ++k) {
            visit(static_cast<Level>(firsts_[k] + factors_[k].codes[row]));
        }
    }

    // A row with one level left defines that. Where there is none, a level is taken as free.
    void order_levels() {
        const Index n_levels = firsts_.back();
        std::vector<Index> starts(n_levels + 1);
        for (Index row = 0; row < n_rows_; ++row) {
            for_each_level(row, [&](Level level) { ++starts[level]; });
        }
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        std::vector<std::int32_t> rows(starts.back()), nearly;
        for (Index row = n_rows_ - 1; row >= 0; --row) {
            for_each_level(row, [&](Level own) { rows[--starts[own]] = static_cast<Level>(row); });
        }
        std::vector<Level> ordered;
        const auto place = [&](Level level, Span span) {
            places_[level] = static_cast<Level>(ordered.size());
            ordered.push_back(level);
            spans_.push_back(span);
        };
        const auto busiest_left = [&](Index row) {
            const auto size = [&](Level own) {
                return own < 0 ? 0 : starts[own + 1] - starts[own];
            };
            Level best = -1;
            for_each_level(row, [&](Level level) {
                if (places_[level] < 0 && size(level) > size(best)) best = level;
            });
            return best;
        };
        std::vector<std::uint8_t> left(n_rows_, static_cast<std::uint8_t>(factors_.size()));
        std::size_t tried = 0;
        Level untried = static_cast<Level>(n_levels);
        for (std::size_t done = 0; done < places_.size(); ++done) {
            while (done == ordered.size()) {
                const Level level =
                    tried < nearly.size() ? busiest_left(nearly[tried++]) : --untried;
                if (level >= 0 && places_[level] < 0) place(level, {});
            }
            for (Index k = starts[ordered[done]]; k < starts[ordered[done] + 1]; ++k) {
                const std::int32_t row = rows[k];
                if (--left[row] == 2) nearly.push_back(row);
                const Level last = left[row] == 1 ? busiest_left(row) : -1;
                if (last < 0) continue;
                const Index begin = terms_.size();
                for_each_level(row, [&](Level level) {
                    if (level != last) terms_.push_back({places_[level], prime_modulus - 1});
                });
                place(last, {begin, static_cast<Index>(terms_.size())});
            }
        }
    }

    void draw() {
        for (std::size_t place = 0; place < spans_.size(); ++place) {
            Residue value = spans_[place].begin < 0 ? generator_() % prime_modulus : 0;
            for (Index k = spans_[place].begin; k < spans_[place].end; ++k) {
                value = (value + values_[terms_[k].place] * terms_[k].coefficient) % prime_modulus;
            }
            values_[place] = value;
        }
        work_ += terms_.size() / 4;
    }

    // Whether the row is new. It then defines its latest level that was free.
    bool reduce(Index row) {
        std::priority_queue<Level> waiting;
        const auto add = [&](Level place, Residue amount) {
            if (!coefficients_[place]) waiting.push(place);
            coefficients_[place] = (coefficients_[place] + amount) % prime_modulus;
            ++work_;
        };
        for_each_level(row, [&](Level level) { add(places_[level], 1); });
        Span* defined = nullptr;
        Residue factor = 0;
        for (; !waiting.empty(); ++work_) {
            const Level place = waiting.top();
            waiting.pop();
            const Residue coefficient = std::exchange(coefficients_[place], 0);
            if (!coefficient) continue;
            if (defined) {
                terms_.push_back({place, static_cast<Level>(coefficient * factor % prime_modulus)});
            } else if (spans_[place].begin < 0) {
                defined = &spans_[place];
                defined->begin = terms_.size();
                factor = prime_modulus - reciprocal(coefficient);
            } else {
                for (Index k = spans_[place].begin; k < spans_[place].end; ++k) {
                    add(terms_[k].place, coefficient * terms_[k].coefficient);
                }
            }
        }
        if (defined) defined->end = terms_.size();
        return defined;
    }

    const std::vector<Coding>& factors_;
    const Index n_rows_;
    std::vector<Index> firsts_{0};
    std::vector<Level> places_;  // of the levels in the order. The vectors below go by place.
    std::vector<Span> spans_;
    std::vector<Residue> values_, coefficients_;
    std::vector<Term> terms_;
    std::mt19937_64 generator_;
    Index work_ = 0;
};

}  // namespace

void connect_levels(Coding first, Coding second, Index n_rows, std::int32_t* components) {
    const Index n_levels = first.n_levels + second.n_levels;
    std::iota(components, components + n_levels, 0);
    const auto root = [components](Index level) {
        while (components[level] != level)
            level = components[level] = components[components[level]];
        return static_cast<Level>(level);
    };
    for (Index row = 0; row < n_rows; ++row) {
        const Level one = root(first.codes[row]), other = root(first.n_levels + second.codes[row]);
        components[std::max(one, other)] = std::min(one, other);
    }
    for (Index level = 0; level < n_levels; ++level) components[level] = root(level);
}

Index count_dependencies(const std::vector<Coding>& factors, Index n_rows, Index budget,
                         std::int32_t* null_vector) {
    Echelon echelon(factors, n_rows);
    if (!echelon.add_rows(budget)) return -1;
    echelon.write_null_vector(null_vector);
    return echelon.n_free();
}

}  // namespace glmfast
