// The operations of kernels.hpp: each is a few stages applied to one block after another.
#include <memory>
#include <optional>

#include "../kernels.hpp"
#include "gram.hpp"
#include "quadratic_forms.hpp"
#include "terms.hpp"

namespace glmfast::GLMFAST_ISA {
namespace {

constexpr Index n_totals = sizeof(Totals) / sizeof(double);

// Rough costs of a row in cycles. They decide the size of chunks and the number of threads.
constexpr Index terms_cycles = 20;

Index entries_per_row(const Design& design) {
    return static_cast<Index>(design.coded.size()) + design.sparse.entries_per_row;
}

Index product_cycles(const Design& design) {
    return 1 + (design.dense_width() + 4 * entries_per_row(design)) * (1 + design.n_derived / 4);
}

Index gram_cycles(const Design& design) {
    const Index dense = design.dense_width(), entries = entries_per_row(design);
    return dense * dense / 14 + entries * (entries + dense / 2);
}

// A thread's own memory: too large for the stack of a thread on some systems.
struct Workspace {
    Workspace(const Design& design, bool with_gram) : block(design) {
        if (with_gram) gram.emplace(design);
    }

    Block block;
    BlockTerms terms;
    std::optional<Gram> gram;
};

// Calls stage(workspace, start, count, sums) for each block, once it is loaded. `vectors` are
// further inputs with a value per row, worth prefetching.
template <class Stage>
std::vector<double> for_each_block(const Design& design, bool with_gram, Index cycles, Index n_sums,
                                   std::initializer_list<const double*> vectors,
                                   const Execution& execution, Stage stage) {
    cycles += product_cycles(design);
    if (with_gram) {
        cycles += gram_cycles(design);
        n_sums += Gram(design).n_sums();
    }
    return sum_over_blocks({design.n_rows, cycles, n_sums}, execution, [&]() -> BlockWork {
        auto workspace = std::make_shared<Workspace>(design, with_gram);
        return [&, workspace](Index start, Index count, Index following, double* sums) {
            workspace->block.load(start, count, following, vectors);
            stage(*workspace, start, count, sums);
        };
    });
}

void load_observations(const Observations& observations, Index start, Index count,
                       BlockTerms& terms) {
    terms.eta.fill(observations.offsets, start, count, 0.0);
    terms.response.fill(observations.response, start, count, 0.0);
    terms.weight.fill(observations.weights, start, count, 1.0);
}

void summarize(const Design& design, const Observations& observations, const Model& model,
               const Request& request, const double* coefficients, SummaryOutput& output,
               const Execution& execution) {
    const bool with_gram = request.information != Information::none;
    const Index width = design.width();
    const Index score_at = n_totals, near_exact_at = score_at + width,
                gram_at = near_exact_at + width;
    const std::vector<double> total = for_each_block(
        design, with_gram, terms_cycles, gram_at,
        {observations.response, observations.weights, observations.offsets}, execution,
        [&](Workspace& workspace, Index start, Index count, double* sums) {
            auto& [block, terms, gram] = workspace;
            Totals totals;
            std::memcpy(&totals, sums, sizeof(totals));
            const double near_exact_before = totals.near_exact_rows;

            load_observations(observations, start, count, terms);
            block.add_product(coefficients, terms.eta);
            evaluate_terms(model, request, terms, totals, block.prefetcher);
            block.add_transposed_product(terms.score, sums + score_at);
            if (gram) gram->add(block, terms.information, sums + gram_at);
            if (gram && totals.near_exact_rows > near_exact_before) {
                block.add_weighted_squares(terms.near_exact, sums + near_exact_at);
            }
            std::memcpy(sums, &totals, sizeof(totals));
        });
    std::memcpy(&output.totals, total.data(), sizeof(Totals));
    std::copy_n(total.data() + score_at, width, output.score);
    std::copy_n(total.data() + near_exact_at, width, output.near_exact_diagonal);
    if (with_gram) Gram(design).write(total.data() + gram_at, output.gram);
}

void row_terms(Index n_rows, const Observations& observations, const Model& model,
               Information information, const RowOutput& output, const Execution& execution) {
    Design no_columns;
    no_columns.n_rows = n_rows;
    Request request;
    request.deviance = output.deviance || output.pearson;
    request.information = information;
    for_each_block(no_columns, false, terms_cycles, 0, {}, execution,
                   [&](Workspace& workspace, Index start, Index count, double*) {
                       BlockTerms& terms = workspace.terms;
                       Totals unused{};
                       load_observations(observations, start, count, terms);
                       evaluate_terms(model, request, terms, unused, workspace.block.prefetcher);
                       terms.score.copy_to(output.score, start, count);
                       terms.information.copy_to(output.information, start, count);
                       terms.deviance.copy_to(output.deviance, start, count);
                       terms.pearson.copy_to(output.pearson, start, count);
                   });
}

void multiply(const Design& design, const double* coefficients, Index n_vectors, double* products,
              const Execution& execution) {
    const Index width = design.width();
    for_each_block(design, false, n_vectors * product_cycles(design) / 4, 0, {}, execution,
                   [&](Workspace& workspace, Index start, Index count, double*) {
                       Column product;
                       for (Index k = 0; k < n_vectors; ++k) {
                           product.fill(nullptr, 0, 0, 0.0);
                           workspace.block.add_product(coefficients + k * width, product);
                           product.copy_to(products + k * design.n_rows, start, count);
                       }
                   });
}

void accumulate(const Design& design, const double* values, Index n_values, const double* weights,
                Index n_weights, double* products, const GramOutput& first,
                const Execution& execution) {
    const Index width = design.width(), n_rows = design.n_rows, grams_at = n_values * width;
    const Index gram_size = n_weights ? Gram(design).n_sums() : 0,
                further = std::max<Index>(n_weights - 1, 0);
    const std::vector<double> total = for_each_block(
        design, n_weights > 0, further * gram_cycles(design), grams_at + further * gram_size,
        {n_values ? values : nullptr, n_weights ? weights : nullptr}, execution,
        [&](Workspace& workspace, Index start, Index count, double* sums) {
            Column column;
            for (Index k = 0; k < n_values; ++k) {
                column.fill(values + k * n_rows, start, count, 0.0);
                workspace.block.add_transposed_product(column, sums + k * width);
            }
            for (Index k = 0; k < n_weights; ++k) {
                column.fill(weights + k * n_rows, start, count, 0.0);
                workspace.gram->add(workspace.block, column, sums + grams_at + k * gram_size);
            }
        });
    std::copy_n(total.data(), grams_at, products);
    for (Index k = 0; k < n_weights; ++k) {
        const GramOutput gram{first.matrix + k * first.size * first.size, first.positions,
                              first.size};
        Gram(design).write(total.data() + grams_at + k * gram_size, gram);
    }
}

void weighted_squares(const Design& design, const double* weights, double* squares,
                      const Execution& execution) {
    const std::vector<double> total =
        for_each_block(design, false, 0, design.width(), {weights}, execution,
                       [&](Workspace& workspace, Index start, Index count, double* sums) {
                           Column column;
                           column.fill(weights, start, count, 0.0);
                           workspace.block.add_weighted_squares(column, sums);
                       });
    std::copy(total.begin(), total.end(), squares);
}

void quadratic_forms(const Design& design, const double* matrix, double* forms,
                     const Execution& execution) {
    const QuadraticForms kernel(design, matrix);
    for_each_block(design, false, gram_cycles(design), 0, {}, execution,
                   [&](Workspace& workspace, Index start, Index count, double*) {
                       Column column;
                       kernel.evaluate(workspace.block, column);
                       column.copy_to(forms, start, count);
                   });
}

// line += factor * the block's row.
void add_row(const Block& block, Index row, double factor, double* line) {
    for (Index column = 0; column < block.dense_width(); ++column) {
        line[column] += factor * block.dense(column)[row];
    }
    block.for_each_entry(row, [&](Index column, double value) { line[column] += factor * value; });
}

void group_sums(const Design& design, const double* values, const std::int32_t* groups,
                Index n_groups, double* output, const Execution& execution) {
    const Index width = design.width();
    const std::vector<double> total =
        for_each_block(design, false, product_cycles(design), n_groups * width, {values}, execution,
                       [&](Workspace& workspace, Index start, Index count, double* sums) {
                           for (Index row = 0; row < count; ++row) {
                               add_row(workspace.block, row, values[start + row],
                                       sums + groups[start + row] * width);
                           }
                       });
    std::copy(total.begin(), total.end(), output);
}

void expand(const Design& design, double* matrix, const Execution& execution) {
    const Index width = design.width();
    for_each_block(design, false, width, 0, {}, execution,
                   [&](Workspace& workspace, Index start, Index count, double*) {
                       for (Index row = 0; row < count; ++row) {
                           add_row(workspace.block, row, 1.0, matrix + (start + row) * width);
                       }
                   });
}

double measure(const double* values, Index count, double& least, double& greatest) {
    Vector sum(0.0), low(infinity), high(-infinity);
    Index row = 0;
    for (; row + lanes <= count; row += lanes) {
        const Vector vector = Vector::load_unaligned(values + row);
        sum += vector, low = min(low, vector), high = max(high, vector);
    }
    double total = reduce_add(sum);
    least = reduce_min(low), greatest = reduce_max(high);
    for (; row < count; ++row) {
        total += values[row];
        least = std::min(least, values[row]), greatest = std::max(greatest, values[row]);
    }
    return total;
}

}  // namespace

extern const Kernels kernels{summarize,       row_terms,  multiply, accumulate, weighted_squares,
                             quadratic_forms, group_sums, expand,   measure};

}  // namespace glmfast::GLMFAST_ISA
