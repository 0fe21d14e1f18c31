// Each kernel against naive loops, on buffers of the exact size, so a sanitizer sees any overrun.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <random>

#include "batch.hpp"

namespace glmfast::eight_lanes {
extern const Kernels kernels;
}

namespace {

using namespace glmfast;
using Numbers = std::vector<double>;

int n_passed = 0, n_failed = 0;
std::string context;
std::mt19937 generator(1);

void check(bool holds, const char* what) {
    ++(holds ? n_passed : n_failed);
    if (!holds) std::printf("FAILED: %s, %s\n", what, context.c_str());
}

void check_close(const Numbers& found, const Numbers& expected, const char* what) {
    bool close = found.size() == expected.size();
    for (std::size_t i = 0; close && i < found.size(); ++i) {
        close = std::abs(found[i] - expected[i]) <= 1e-11 * (1 + std::abs(expected[i]));
    }
    check(close, what);
}

// Exact in float32 too.
Numbers random_numbers(Index count) {
    Numbers numbers(count);
    for (double& number : numbers) number = (static_cast<int>(generator() % 257) - 128) / 128.0;
    return numbers;
}

// Row-major doubles, column-major floats, and then sparse columns, or else two factors and a
// spline; with their twin.
struct Problem {
    static constexpr Index levels = 3, of_further_terms = 2 + 8;
    Index n, width;
    Numbers doubles, values, twin, x, breaks{-1, 0, 1};
    std::vector<std::int8_t> short_codes;
    std::vector<float> floats;
    std::vector<std::int32_t> codes, columns;
    std::vector<Index> row_starts{0}, reversed;
    Design design;

    Problem(Index rows, Index dense, bool sparse)
        : n(rows),
          width(dense + 2 + levels + (sparse ? 0 : of_further_terms)),
          doubles(random_numbers(n * dense)),
          twin(n * width) {
        for (double number : random_numbers(2 * n)) floats.push_back(static_cast<float>(number));
        floats.shrink_to_fit();
        for (Index stored = 0; stored < n; ++stored) {
            reversed.push_back(n - 1 - stored);
            double* line = &twin[(sparse ? n - 1 - stored : stored) * width];
            std::copy_n(&doubles[stored * dense], dense, line);
            line[dense] = floats[stored];
            line[dense + 1] = floats[n + stored];
            codes.push_back(static_cast<int>(generator() % (levels + 1)) - 1);
            if (codes.back() >= 0) {
                columns.push_back(codes.back());
                values.push_back(line[dense + 2 + codes.back()] = 1);
            }
            row_starts.push_back(static_cast<Index>(columns.size()));
        }
        design.n_rows = n;
        design.add_dense({bytes(doubles.data()), Element::float64, 8, dense, 8 * dense, 8});
        design.add_dense({bytes(floats.data()), Element::float32, 4, 2, 4, 4 * n});
        if (sparse) {
            design.sparse = {row_starts.data(), columns.data(), values.data(), levels, 1};
            design.selection = reversed.data();
        } else {
            design.coded.push_back({codes.data(), nullptr, levels});
            add_further_terms();
        }
    }

    void add_further_terms() {
        x = random_numbers(n), short_codes.resize(n);
        for (Index row = 0; row < n; ++row) {
            double* line = &twin[(row + 1) * width - of_further_terms];
            short_codes[row] = static_cast<std::int8_t>(generator() % 3) - 1;
            if (short_codes[row] >= 0) line[short_codes[row]] = 1;
            const double t = x[row] < 0 ? x[row] + 1 : x[row], s = 1 - t;
            const double cubics[] = {s * s * s, 3 * s * s * t, 3 * s * t * t, t * t * t};
            std::copy_n(cubics, 4, line + (x[row] < 0 ? 2 : 6));
        }
        design.coded.push_back({short_codes.data(), nullptr, 2, 1});
        design.coded.push_back({nullptr, nullptr, 8, 4, {x.data(), breaks.data(), 2}});
    }

    static const char* bytes(const void* data) { return static_cast<const char*>(data); }
    double at(Index row, Index column) const { return twin[row * width + column]; }
};

void test_kernels(const Kernels& kernels, const Problem& problem) {
    const Index n = problem.n, p = problem.width;
    const Numbers beta = random_numbers(p);
    Numbers y(n), eta(n), residuals(n), weights(n), score(p), gram(p * p), forms(n), sums(2 * p);
    std::vector<std::int32_t> groups(n);
    double deviance = 0;
    for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < p; ++j) eta[i] += problem.at(i, j) * beta[j];
        const double mu = 1 / (1 + std::exp(-eta[i]));
        y[i] = groups[i] = generator() % 2;
        residuals[i] = y[i] - mu;
        weights[i] = mu * (1 - mu);
        deviance -= 2 * std::log(groups[i] ? mu : 1 - mu);
        for (Index j = 0; j < p; ++j) {
            score[j] += residuals[i] * problem.at(i, j);
            sums[groups[i] * p + j] += residuals[i] * problem.at(i, j);
            for (Index k = 0; k < p; ++k) {
                gram[j * p + k] += weights[i] * problem.at(i, j) * problem.at(i, k);
            }
        }
        forms[i] = eta[i] * eta[i];
    }
    Numbers outer(p * p);
    for (Index j = 0; j < p * p; ++j) outer[j] = beta[j / p] * beta[j % p];

    const Execution execution{3, {}};
    const Model logistic{Link::logit, 0, Variance::binomial, 0, -INFINITY, INFINITY};
    std::vector<Index> positions(p);
    std::iota(positions.begin(), positions.end(), 0);
    Numbers by_column(p), near_exact(p), square(p * p), by_row(n), by_group(2 * p), expanded(n * p);
    const GramOutput gram_output{square.data(), positions.data(), p};

    SummaryOutput summary{{}, by_column.data(), near_exact.data(), gram_output};
    kernels.summarize(problem.design, {y.data(), nullptr, nullptr}, logistic, {}, beta.data(),
                      summary, execution);
    check_close({summary.totals.deviance}, {deviance}, "deviance");
    check_close(by_column, score, "score");
    check_close(square, gram, "information");

    by_column.assign(p, 0), square.assign(p * p, 0);
    kernels.accumulate(problem.design, residuals.data(), 1, weights.data(), 1, by_column.data(),
                       gram_output, execution);
    check_close(by_column, score, "transposed product");
    check_close(square, gram, "Gram matrix");

    kernels.multiply(problem.design, beta.data(), 1, by_row.data(), execution);
    check_close(by_row, eta, "product");
    kernels.row_terms(n, {y.data(), nullptr, eta.data()}, logistic, Information::observed,
                      {nullptr, by_row.data(), nullptr, nullptr}, execution);
    check_close(by_row, weights, "row terms");
    kernels.quadratic_forms(problem.design, outer.data(), by_row.data(), execution);
    check_close(by_row, forms, "quadratic forms");
    kernels.group_sums(problem.design, residuals.data(), groups.data(), 2, by_group.data(),
                       execution);
    check_close(by_group, sums, "group sums");
    kernels.expand(problem.design, expanded.data(), execution);
    check_close(expanded, problem.twin, "expansion");

    // With two classes, the multinomial model is the logistic one.
    const JointModel classes{Likelihood::multinomial, 1, y.data(), 1, 0, 0, nullptr, nullptr};
    const Reach reach{problem.design.dense_width(), true};
    square.assign(p * p, 0);
    const double log_likelihood = kernels.summarize_joint(
        problem.design, {}, classes, &reach, beta.data(), by_column.data(), gram_output, execution);
    check_close({-2 * log_likelihood}, {deviance}, "log-likelihood of classes");
    check_close(by_column, score, "score of classes");
    check_close(square, gram, "information of classes");

    for (Index count : {1, 3}) {
        const Numbers shifts(count);
        Numbers means(2 * count), gradients(count * p), gradient(p);
        kernels.shifted_means(problem.design, {}, logistic, beta.data(), shifts.data(), count,
                              means.data(), gradients.data(), execution);
        for (Index k = 0; k < n * p; ++k) gradient[k % p] += weights[k / p] * problem.twin[k];
        check_close({means.back()}, {std::accumulate(weights.begin(), weights.end(), 0.0)},
                    "slopes");
        check_close(Numbers(gradients.end() - p, gradients.end()), gradient, "gradient of means");
    }

    kernels.wide_product(problem.twin.data(), n, p, residuals.data(), by_column.data(), execution);
    check_close(by_column, score, "product of a wide matrix");

    Numbers diagonal(p);
    for (Index j = 0; j < p; ++j) diagonal[j] = gram[j * p + j];
    by_column.assign(p, 0);
    kernels.weighted_squares(problem.design, weights.data(), by_column.data(), execution);
    check_close(by_column, diagonal, "weighted squares");

    const Numbers few(eta.begin(), eta.begin() + std::min(n, block_rows));
    double least = INFINITY, greatest = -INFINITY;
    const double sum = kernels.measure(few.data(), std::min(n, block_rows), least, greatest);
    const auto [low, high] = std::minmax_element(few.begin(), few.end());
    check_close({sum, least, greatest}, {std::accumulate(few.begin(), few.end(), 0.0), *low, *high},
                "sum and range");
}

// A Poisson model with a coefficient for each level has the logs of the means as its optimum.
void test_batch(const Kernels& kernels) {
    constexpr Index models = 40, rows = 150, levels = 3;
    std::vector<std::int32_t> codes(models * rows);
    Numbers y(models * rows), sums(models * levels);
    std::vector<Member> members;
    for (Index i = 0; i < models * rows; ++i) {
        codes[i] = i % levels;
        sums[i / rows * levels + codes[i]] += y[i] = 1 + generator() % 5;
        if (i % rows == 0) members.push_back({i, rows, {&y[i], nullptr, nullptr}, rows, 0});
    }
    Design design;
    design.n_rows = models * rows;
    design.coded.push_back({codes.data(), nullptr, levels});

    const Index positions[levels] = {0, 1, 2};
    const Model poisson{Link::log, 0, Variance::linear, 1, -INFINITY, INFINITY};
    const Rules rules{100, 1e-11, 1, 1e-15, 0.9, 1e-12, 1e8, true, false, false, false};
    Numbers coefficients(sums.size()), variances(sums.size()), deviances(models), pearsons(models);
    fit_batch(kernels, design, positions, levels, poisson, rules, members,
              {coefficients.data(), variances.data(), deviances.data(), pearsons.data()}, {3, {}});
    Numbers logs, inverses;
    for (double sum : sums)
        logs.push_back(std::log(sum * levels / rows)), inverses.push_back(1 / sum);
    check_close(coefficients, logs, "coefficients of a batch");
    check_close(variances, inverses, "variances of a batch");
}

void test_threads() {
    context = "threads";
    const Workload workload{200'000, 500, 1};
    const auto harmonic = []() -> BlockWork {
        return [](Index start, Index count, Index, double* sums) {
            for (Index row = start; row < start + count; ++row) sums[0] += 1.0 / (row + 1);
        };
    };
    const Numbers alone = sum_over_blocks(workload, {1, {}}, harmonic);
    check_close(alone, {std::log(200'000.5) + 0.5772156649015329}, "the sum over all rows");
    for (int threads : {2, 7, 64}) {
        check(sum_over_blocks(workload, {threads, {}}, harmonic) == alone, "the same bits");
    }

    std::atomic<int> workers{0};
    sum_over_blocks({1000, 50, 1}, {64, {}}, [&] { return ++workers, harmonic(); });
    check(workers == 1, "small work starts no thread");

    bool arrived = false;
    try {
        sum_over_blocks(workload, {4, {}}, []() -> BlockWork {
            return [](Index start, Index, Index, double*) {
                if (start > 100'000) throw std::bad_alloc();
            };
        });
    } catch (const std::bad_alloc&) {
        arrived = true;
    }
    check(arrived, "a worker's exception reaches the caller");
}

}  // namespace

int main() {
    std::vector<InstructionSet> sets = available_instruction_sets();
#ifdef __x86_64__
    sets.push_back({"eight lanes", &eight_lanes::kernels});
#endif
    for (const InstructionSet& set : sets) {
        context = set.name;
        test_batch(*set.kernels);
        for (Index rows : {1, 7, 8, 127, 128, 129, 300, 5000}) {
            for (Index dense : {1, 2, 3, 4, 5, 8, 9, 23}) {
                context = set.name + ", " + std::to_string(rows) + " x " + std::to_string(dense);
                for (bool sparse : {false, true}) test_kernels(*set.kernels, {rows, dense, sparse});
            }
        }
    }
    test_threads();
    std::printf("%d passed, %d failed\n", n_passed, n_failed);
    return n_failed != 0;
}
