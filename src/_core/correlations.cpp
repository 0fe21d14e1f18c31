#include "correlations.hpp"

#include <cmath>
#include <memory>
#include <unordered_map>

#include "levels.hpp"

namespace glmfast {
namespace {

// The Cholesky factors of a matrix's parts, for the sets of times that have come up.
class Factors {
  public:
    Factors(const double* matrix, Index n_times) : matrix_(matrix), n_times_(n_times) {}

    // Row-major, with the reciprocals on its diagonal. Empty unless it is positive definite.
    const std::vector<double>& of(const double* times, Index size) {
        std::uint64_t pattern = 0;
        for (Index a = 0; a < size; ++a) pattern |= std::uint64_t{1} << static_cast<int>(times[a]);
        if (known_.size() > 256) known_.clear();
        const auto [place, is_new] = known_.try_emplace(pattern);
        if (is_new) place->second = factorize(times, size);
        return place->second;
    }

  private:
    std::vector<double> factorize(const double* times, Index size) const {
        std::vector<double> root(size * size);
        for (Index a = 0; a < size; ++a) {
            const double* row = matrix_ + static_cast<Index>(times[a]) * n_times_;
            for (Index b = 0; b <= a; ++b) {
                double rest = row[static_cast<Index>(times[b])];
                for (Index k = 0; k < b; ++k) rest -= root[a * size + k] * root[b * size + k];
                if (b == a && !(rest > 1e-10)) return {};
                root[a * size + b] = b < a ? rest * root[b * size + b] : 1 / std::sqrt(rest);
            }
        }
        return root;
    }

    const double* const matrix_;
    const Index n_times_;
    std::unordered_map<std::uint64_t, std::vector<double>> known_;
};

void substitute(const double* root, Index size, double* values) {
    for (Index a = 0; a < size; ++a) {
        for (Index k = 0; k < a; ++k) values[a] -= root[a * size + k] * values[k];
        values[a] *= root[a * size + a];
    }
    for (Index a = size - 1; a >= 0; --a) {
        values[a] *= root[a * size + a];
        for (Index k = 0; k < a; ++k) values[k] -= root[a * size + k] * values[a];
    }
}

Index n_places(const Series& series) { return series.starts[series.n_groups]; }

}  // namespace

std::vector<double> sum_pairs(const Series& series, const double* values, double width,
                              Index n_bins, const Execution& execution) {
    const double* times = series.times;
    const double per_width = width > 0 ? 1 / width : 0;
    const auto add_group = [&](Index begin, Index end, double* sums) {
        double recent[most_times];
        for (Index place = begin; place < end; ++place) {
            const double value = values[series.order[place]], time = times[place];
            for (Index other = std::max(begin, place - most_times); other < place; ++other) {
                const double lag = time - times[other];
                const double bin =
                    width > 0 ? lag * per_width + 0.5 : time * most_times + times[other];
                if (!(bin >= 0 && bin < static_cast<double>(n_bins))) continue;
                double* own = sums + 3 * static_cast<Index>(bin);
                own[0] += 1;
                own[1] += value * recent[other % most_times];
                own[2] += lag;
            }
            recent[place % most_times] = value;
        }
    };
    return sum_over_blocks({n_places(series), 60, 3 * n_bins}, execution, [&]() -> BlockWork {
        return [&](Index start, Index count, Index, double* sums) {
            for_each_run(series.starts, series.n_groups, start, count,
                         [&](Index, Index begin, Index end) { add_group(begin, end, sums); });
        };
    });
}

void solve_autoregressive(const Series& series, const double* links, const double* vectors,
                          Index n_vectors, double* solved, const Execution& execution) {
    const Index size = n_places(series);
    sum_over_blocks({size, 20 + 10 * n_vectors, 0}, execution, [&]() -> BlockWork {
        return [&](Index start, Index count, Index, double*) {
            for (Index place = start; place < start + count; ++place) {
                const bool is_last = place + 1 == size;
                const double back = links[place], ahead = is_last ? 0 : links[place + 1];
                const double by_back = back / (1 - back * back);
                const double by_ahead = ahead / (1 - ahead * ahead);
                const double by_own = 1 + back * by_back + ahead * by_ahead;
                const Index row = series.order[place], before = series.order[place - (place > 0)],
                            after = series.order[place + !is_last];
                for (Index k = 0; k < n_vectors; ++k) {
                    const double* z = vectors + k * series.n_rows;
                    solved[k * series.n_rows + row] =
                        by_own * z[row] - by_back * z[before] - by_ahead * z[after];
                }
            }
        };
    });
}

bool solve_unstructured(const Series& series, const double* matrix, Index n_times,
                        const double* vectors, Index n_vectors, double* solved,
                        const Execution& execution) {
    const auto solve_group = [&](Factors& factors, Index begin, Index size) {
        const std::vector<double>& root = factors.of(series.times + begin, size);
        const Index* rows = series.order + begin;
        for (Index k = 0; k < n_vectors && !root.empty(); ++k) {
            double values[most_times];
            for (Index a = 0; a < size; ++a) values[a] = vectors[k * series.n_rows + rows[a]];
            substitute(root.data(), size, values);
            for (Index a = 0; a < size; ++a) solved[k * series.n_rows + rows[a]] = values[a];
        }
        return !root.empty();
    };
    const Workload workload{n_places(series), 20 + 2 * n_times * n_vectors, 1};
    const std::vector<double> failures = sum_over_blocks(workload, execution, [&]() -> BlockWork {
        auto factors = std::make_shared<Factors>(matrix, n_times);
        return [&, factors](Index start, Index count, Index, double* sums) {
            for_each_run(series.starts, series.n_groups, start, count,
                         [&](Index, Index begin, Index end) {
                             sums[0] += !solve_group(*factors, begin, end - begin);
                         });
        };
    });
    return failures[0] == 0;
}

}  // namespace glmfast
