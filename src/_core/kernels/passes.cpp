// The operations of kernels.hpp: each is a few stages applied to one block after another.
#include <memory>
#include <optional>

#include "../kernels.hpp"
#include "gram.hpp"
#include "joint_terms.hpp"
#include "quadratic_forms.hpp"
#include "shifted_means.hpp"
#include "terms.hpp"

namespace glmfast::GLMFAST_ISA {
namespace {

constexpr Index n_totals = sizeof(Totals) / sizeof(double);

// Rough costs of a row in cycles. They decide the size of chunks and the number of threads.
constexpr Index terms_cycles = 20;

Index entries_per_row(const Design& design) {
    Index entries = design.sparse.entries_per_row;
    for (const CodedPart& part : design.coded) entries += part.spline.x ? 3 : 1;
    return entries;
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
    Workspace(const Design& design, const Cells& cells, bool with_gram) : block(design, cells) {
        if (with_gram) gram.emplace(design, cells);
    }

    Block block;
    BlockTerms terms;
    std::optional<Gram> gram;
    std::optional<ShiftedMeans> means;
    std::optional<JointTerms> joint;
};

// Calls stage(workspace, start, count, sums) for each block, once it is loaded. `vectors` are
// further inputs with a value per row, worth prefetching.
template <class Stage>
std::vector<double> for_each_block(const Design& design, const Cells& cells, bool with_gram,
                                   Index cycles, Index n_sums,
                                   std::initializer_list<const double*> vectors,
                                   const Execution& execution, Stage stage) {
    cycles += product_cycles(design);
    if (with_gram) {
        cycles += gram_cycles(design);
        n_sums += Gram(design, cells).n_sums();
    }
    // A small design stays in cache from one pass to the next.
    const bool prefetches = design.n_rows * (3 + design.dense_width()) > 1 << 15;
    return sum_over_blocks({design.n_rows, cycles, n_sums}, execution, [&]() -> BlockWork {
        auto workspace = std::make_shared<Workspace>(design, cells, with_gram);
        return [&, workspace](Index start, Index count, Index following, double* sums) {
            workspace->block.load(start, count, prefetches ? following : 0, vectors);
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
    const Cells cells(design, with_gram);
    const std::vector<double> effects = cells.spread(coefficients);
    const Index score_at = n_totals, near_exact_at = score_at + cells.width(),
                gram_at = near_exact_at + cells.width();
    const std::vector<double> total = for_each_block(
        design, cells, with_gram, terms_cycles, gram_at,
        {observations.response, observations.weights, observations.offsets}, execution,
        [&](Workspace& workspace, Index start, Index count, double* sums) {
            Block& block = workspace.block;
            BlockTerms& terms = workspace.terms;
            Totals totals;
            std::memcpy(&totals, sums, sizeof(totals));
            const double near_exact_before = totals.near_exact_rows;

            load_observations(observations, start, count, terms);
            block.add_product(effects.data(), terms.eta);
            evaluate_terms(model, request, terms, totals, block.prefetcher);
            terms.score.copy_to(output.row_scores, start, count);
            terms.information.copy_to(output.row_weights, start, count);
            block.add_transposed_product(terms.score, sums + score_at);
            if (with_gram) workspace.gram->add(block, terms.information, sums + gram_at);
            if (with_gram && totals.near_exact_rows > near_exact_before) {
                block.add_weighted_squares(terms.near_exact, sums + near_exact_at);
            }
            std::memcpy(sums, &totals, sizeof(totals));
        });
    std::memcpy(&output.totals, total.data(), sizeof(Totals));
    cells.fold(total.data() + score_at, output.score);
    cells.fold(total.data() + near_exact_at, output.near_exact_diagonal);
    if (with_gram) Gram(design, cells).write(total.data() + gram_at, output.gram);
}

void deviances(const Design& design, const Observations& observations, const Model* models,
               const double* coefficients, Index n_vectors, double* output,
               const Execution& execution) {
    const Cells cells(design, false);
    const std::vector<double> effects = cells.spread(coefficients, n_vectors);
    Request request;
    request.deviance = true;
    request.information = Information::none;
    const std::vector<double> total = for_each_block(
        design, cells, false, n_vectors * (terms_cycles + product_cycles(design)), n_vectors, {},
        execution, [&](Workspace& workspace, Index start, Index count, double* sums) {
            BlockTerms& terms = workspace.terms;
            load_observations(observations, start, count, terms);
            for (Index k = 0; k < n_vectors; ++k) {
                Totals totals{};
                terms.eta.fill(observations.offsets, start, count, 0.0);
                workspace.block.add_product(effects.data() + k * cells.width(), terms.eta);
                evaluate_terms(models[k], request, terms, totals, workspace.block.prefetcher);
                sums[k] += totals.invalid_rows > 0 ? HUGE_VAL : totals.deviance;
            }
        });
    std::copy(total.begin(), total.end(), output);
}

void row_terms(Index n_rows, const Observations& observations, const Model& model,
               Information information, const RowOutput& output, const Execution& execution) {
    Design no_columns;
    no_columns.n_rows = n_rows;
    Request request;
    request.deviance = output.deviance || output.pearson;
    request.information = information;
    for_each_block(no_columns, Cells(no_columns), false, terms_cycles, 0, {}, execution,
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

// The Gram matrices of some sums that lie one after another.
void write_grams(const Gram& gram, const double* sums, Index count, GramOutput output) {
    for (Index k = 0; k < count; ++k, output.matrix += output.n_entries()) {
        gram.write(sums + k * gram.n_sums(), output);
    }
}

double summarize_joint(const Design& design, const Observations& observations,
                       const JointModel& model, const Reach* reaches, const double* coefficients,
                       double* scores, const GramOutput& grams, const Execution& execution) {
    const Index n_predictors = model.n_predictors;
    const Index n_pairs = grams.matrix ? n_predictors * (n_predictors + 1) / 2 : 0;
    const Cells cells(design, n_pairs > 0);
    const std::vector<double> effects = cells.spread(coefficients, n_predictors);
    const Index width = cells.width(), scores_at = 1, grams_at = scores_at + n_predictors * width;
    const Index gram_size = n_pairs ? Gram(design, cells).n_sums() : 0;
    const Index further = std::max<Index>(n_pairs - 1, 0);
    const std::vector<double> total = for_each_block(
        design, cells, n_pairs > 0,
        n_predictors * (terms_cycles + product_cycles(design)) + further * gram_cycles(design),
        grams_at + further * gram_size, {observations.weights}, execution,
        [&](Workspace& workspace, Index start, Index count, double* sums) {
            if (!workspace.joint) workspace.joint.emplace(n_predictors);
            Block& block = workspace.block;
            JointTerms& terms = *workspace.joint;
            terms.weight.fill(observations.weights, start, count, 1.0);
            for (Index k = 0; k < n_predictors; ++k) {
                terms.eta[k].fill(nullptr, 0, 0, 0.0);
                for (Index row = 0; observations.offsets && row < count; ++row) {
                    terms.eta[k][row] = observations.offsets[(start + row) * n_predictors + k];
                }
                block.add_product(effects.data() + k * width, terms.eta[k], reaches[k]);
            }
            evaluate_joint_terms(model, start, count, n_pairs > 0, terms);
            Vector log_likelihood(0.0);
            for (Index row = 0; row < block_rows; row += lanes) {
                log_likelihood += terms.log_likelihood.load(row);
            }
            sums[0] += reduce_add(log_likelihood);
            for (Index a = 0, pair = 0; a < n_predictors; ++a) {
                block.add_transposed_product(terms.scores[a], sums + scores_at + a * width,
                                             reaches[a]);
                for (Index b = 0; n_pairs && b <= a; ++b, ++pair) {
                    workspace.gram->add(block, terms.information[pair],
                                        sums + grams_at + pair * gram_size, reaches[a], reaches[b]);
                }
            }
        });
    for (Index k = 0; k < n_predictors; ++k) {
        cells.fold(total.data() + scores_at + k * width, scores + k * design.width());
    }
    if (n_pairs) write_grams(Gram(design, cells), total.data() + grams_at, n_pairs, grams);
    return total[0];
}

void joint_terms(Index n_rows, const JointModel& model, const double* eta, bool with_information,
                 double* output, const Execution& execution) {
    Design no_columns;
    no_columns.n_rows = n_rows;
    for_each_block(no_columns, Cells(no_columns), false, model.n_predictors * terms_cycles, 0, {},
                   execution, [&](Workspace& workspace, Index start, Index count, double*) {
                       if (!workspace.joint) workspace.joint.emplace(model.n_predictors);
                       JointTerms& terms = *workspace.joint;
                       terms.weight.fill(nullptr, start, count, 1.0);
                       for (Index k = 0; k < model.n_predictors; ++k) {
                           terms.eta[k].fill(eta + k * n_rows, start, count, 0.0);
                       }
                       evaluate_joint_terms(model, start, count, with_information, terms);
                       double* target = output;
                       terms.log_likelihood.copy_to(target, start, count);
                       for (const Column& own : terms.scores)
                           own.copy_to(target += n_rows, start, count);
                       if (!with_information) return;
                       for (const Column& own : terms.information)
                           own.copy_to(target += n_rows, start, count);
                   });
}

void multiply(const Design& design, const double* coefficients, Index n_vectors, double* products,
              const Execution& execution) {
    const Index width = design.width();
    // Not crossed, so that a row's product has the same bits among any other rows.
    for_each_block(design, Cells(design), false, n_vectors * product_cycles(design) / 4, 0, {},
                   execution, [&](Workspace& workspace, Index start, Index count, double*) {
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
    const Cells cells(design, n_weights > 0);
    const Index width = cells.width(), n_rows = design.n_rows, grams_at = n_values * width;
    const Index gram_size = n_weights ? Gram(design, cells).n_sums() : 0,
                further = std::max<Index>(n_weights - 1, 0);
    const std::vector<double> total = for_each_block(
        design, cells, n_weights > 0, further * gram_cycles(design), grams_at + further * gram_size,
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
    for (Index k = 0; k < n_values; ++k) {
        cells.fold(total.data() + k * width, products + k * design.width());
    }
    if (n_weights) write_grams(Gram(design, cells), total.data() + grams_at, n_weights, first);
}

void shifted_means(const Design& design, const Observations& observations, const Model& model,
                   const double* coefficients, const double* shifts, Index n_shifts, double* means,
                   double* gradients, const Execution& execution) {
    const Cells cells(design, true);
    const std::vector<double> effects = cells.spread(coefficients);
    for (Index first = 0; first < n_shifts; first += ShiftedMeans::most_shifts) {
        const Index count = std::min(ShiftedMeans::most_shifts, n_shifts - first);
        const ShiftedMeans kernel(design, cells, shifts + first, count);
        const std::vector<double> total =
            for_each_block(design, cells, false, count * terms_cycles, kernel.n_sums(),
                           {observations.weights, observations.offsets}, execution,
                           [&](Workspace& workspace, Index start, Index n_rows, double* sums) {
                               if (!workspace.means) workspace.means.emplace(kernel);
                               load_observations(observations, start, n_rows, workspace.terms);
                               workspace.block.add_product(effects.data(), workspace.terms.eta);
                               workspace.means->add(workspace.block, model, workspace.terms, sums);
                           });
        kernel.write(total.data(), means + 2 * first, gradients + first * design.width());
    }
}

void wide_product(const double* matrix, Index n_rows, Index n_columns, const double* values,
                  double* product, const Execution& execution) {
    // The threads share out bands of columns, each as wide as a page of memory.
    constexpr Index band = 512, group = 4;
    const Index n_bands = round_up(n_columns, band) / band;
    sum_over_blocks(
        {n_bands * block_rows, 1 + n_rows * band / block_rows, 0}, execution, [&]() -> BlockWork {
            return [&](Index start, Index, Index, double*) {
                const Index first = start / block_rows * band,
                            count = std::min(band, n_columns - first);
                double sums[band] = {};
                for (Index row = 0; row < n_rows; row += group) {
                    const double* lines[group];
                    double factors[group];
                    for (Index k = 0; k < group; ++k) {
                        lines[k] = matrix + std::min(row + k, n_rows - 1) * n_columns + first;
                        factors[k] = row + k < n_rows ? values[row + k] : 0.0;
                    }
                    for (Index j = 0; j < count; ++j) {
                        for (Index k = 0; k < group; ++k) sums[j] += factors[k] * lines[k][j];
                    }
                }
                std::copy_n(sums, count, product + first);
            };
        });
}

void weighted_squares(const Design& design, const double* weights, double* squares,
                      const Execution& execution) {
    const std::vector<double> total =
        for_each_block(design, Cells(design), false, 0, design.width(), {weights}, execution,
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
    for_each_block(design, Cells(design), false, gram_cycles(design), 0, {}, execution,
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
    const std::vector<double> total = for_each_block(
        design, Cells(design), false, product_cycles(design), n_groups * width, {values}, execution,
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
    for_each_block(design, Cells(design), false, width, 0, {}, execution,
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

extern const Kernels kernels{summarize,    deviances,        row_terms,       summarize_joint,
                             joint_terms,  multiply,         accumulate,      shifted_means,
                             wide_product, weighted_squares, quadratic_forms, group_sums,
                             expand,       measure};

}  // namespace glmfast::GLMFAST_ISA
