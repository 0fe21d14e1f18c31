#include "levels.hpp"

#include <array>
#include <numeric>
#include <type_traits>

namespace glmfast {
namespace {

// Some neighbouring columns of a matrix. They share a row's codes, and a cache line of a level.
template <int size>
struct Panel {
    std::array<double, size> values{};

    static Panel at(const double* source) {
        Panel panel;
        for (int k = 0; k < size; ++k) panel.values[k] = source[k];
        return panel;
    }
    void add_to(double* target) const {
        const Panel sum = at(target) + *this;
        for (int k = 0; k < size; ++k) target[k] = sum.values[k];
    }
    Panel operator+(Panel other) const {
        for (int k = 0; k < size; ++k) other.values[k] += values[k];
        return other;
    }
    Panel operator*(double factor) const {
        Panel product;
        for (int k = 0; k < size; ++k) product.values[k] = factor * values[k];
        return product;
    }
};

// The other factors' levels of each row. A count that is known when compiling unrolls the loops.
template <int known>
struct Others {
    const std::int32_t* codes;
    Index given;

    Index count() const { return known ? known : given; }

    template <class Values>
    Values gather(Index row, const double* effects, Index stride) const {
        if (!count()) return {};
        Values sum = Values::at(effects + codes[row * count()] * stride);
        for (Index k = 1; k < count(); ++k) {
            sum = sum + Values::at(effects + codes[row * count() + k] * stride);
        }
        return sum;
    }

    template <class Values>
    void scatter(Index row, Values values, double* sums) const {
        for (Index k = 0; k < count(); ++k) {
            values.add_to(sums + codes[row * count() + k] * values.values.size());
        }
    }
};

// Calls work(zeros, others, column, run, begin, end, sums) for each run and each panel of up to
// four columns. What it scatters to `sums` ends up in `rest`, unless that is null.
template <class Work>
void for_each_panel(const Levels& levels, Index width, double* rest, const Execution& execution,
                    Work work) {
    const auto pass = [&](auto zeros, auto others, Index column) {
        const Index size = zeros.values.size();
        const Workload workload{levels.n_rows, (1 + size) * (2 + levels.n_others),
                                rest ? levels.n_rest * size : 0};
        const std::vector<double> total = sum_over_blocks(workload, execution, [&]() -> BlockWork {
            return [&](Index start, Index count, Index, double* sums) {
                for_each_run(levels.starts, levels.n_first, start, count,
                             [&](Index run, Index begin, Index end) {
                                 work(zeros, others, column, run, begin, end, sums);
                             });
            };
        });
        for (Index level = 0; rest && level < levels.n_rest; ++level) {
            std::copy_n(total.data() + level * size, size, rest + level * width + column);
        }
    };
    const auto with_others = [&](auto zeros, Index column) {
        if (levels.n_others == 1) return pass(zeros, Others<1>{levels.codes, 1}, column);
        if (levels.n_others == 2) return pass(zeros, Others<2>{levels.codes, 2}, column);
        return pass(zeros, Others<0>{levels.codes, levels.n_others}, column);
    };
    Index column = 0;
    for (; column + 4 <= width; column += 4) with_others(Panel<4>{}, column);
    if (width - column == 3) with_others(Panel<3>{}, column);
    if (width - column == 2) with_others(Panel<2>{}, column);
    if (width - column == 1) with_others(Panel<1>{}, column);
}

}  // namespace

void sort_by_codes(const std::int32_t* codes, Index n_rows, Index n_levels, Index* order,
                   Index* starts) {
    std::fill_n(starts, n_levels + 1, 0);
    for (Index row = 0; row < n_rows; ++row) ++starts[codes[row] + 1];
    std::partial_sum(starts, starts + n_levels + 1, starts);
    std::vector<Index> next(starts, starts + n_levels);
    for (Index row = 0; row < n_rows; ++row) order[next[codes[row]]++] = row;
}

void sum_by_level(const Levels& levels, const double* weights, const double* matrix, Index width,
                  double* sums, const Execution& execution) {
    for_each_panel(
        levels, width, sums + levels.n_first * width, execution,
        [=](auto total, auto others, Index column, Index run, Index begin, Index end, double* own) {
            for (Index row = begin; row < end; ++row) {
                const auto values = total.at(matrix + row * width + column);
                const auto weighted = values * (weights ? weights[row] : 1.0);
                total = total + weighted;
                others.scatter(row, weighted, own);
            }
            total.add_to(sums + run * width + column);
        });
}

void add_effects(const Levels& levels, const double* effects, Index width, double* matrix,
                 const Execution& execution) {
    const double* const rest = effects + levels.n_first * width;
    for_each_panel(
        levels, width, nullptr, execution,
        [=](auto zeros, auto others, Index column, Index run, Index begin, Index end, double*) {
            using Values = decltype(zeros);
            const Values first = Values::at(effects + run * width + column);
            for (Index row = begin; row < end; ++row) {
                const Values sum =
                    first + others.template gather<Values>(row, rest + column, width);
                sum.add_to(matrix + row * width + column);
            }
        });
}

void eliminate_first(const Levels& levels, const double* weights, const double* inverses,
                     const double* sums, const double* rest, Index width, double* first,
                     double* product, const Execution& execution) {
    for_each_panel(
        levels, width, product, execution,
        [=](auto zeros, auto others, Index column, Index run, Index begin, Index end, double* own) {
            using Values = decltype(zeros);
            const Values given = sums ? Values::at(sums + run * width + column) : zeros;
            if (!rest) {
                const Values effect = given * inverses[run];
                if (first) return effect.add_to(first + run * width + column);
                for (Index row = begin; row < end; ++row) {
                    others.scatter(row, effect * weights[row], own);
                }
                return;
            }
            // Of a long run, the later rows are gathered twice.
            constexpr Index most_kept = 256;
            std::array<double, most_kept * sizeof(Values) / sizeof(double)> kept;
            const Index size = zeros.values.size(), middle = std::min(end, begin + most_kept);
            const auto of_rest = [&](Index row) {
                return others.template gather<Values>(row, rest + column, width);
            };
            Values taken;
            for (Index row = begin; row < middle; ++row) {
                const Values values = of_rest(row);
                for (Index k = 0; k < size; ++k) kept[(row - begin) * size + k] = values.values[k];
                taken = taken + values * weights[row];
            }
            for (Index row = middle; row < end; ++row) taken = taken + of_rest(row) * weights[row];
            const Values effect = (given + taken * -1.0) * inverses[run];
            if (first) return effect.add_to(first + run * width + column);
            for (Index row = begin; row < middle; ++row) {
                const Values values = Values::at(kept.data() + (row - begin) * size);
                others.scatter(row, (effect + values) * weights[row], own);
            }
            for (Index row = middle; row < end; ++row) {
                others.scatter(row, (effect + of_rest(row)) * weights[row], own);
            }
        });
}

}  // namespace glmfast
