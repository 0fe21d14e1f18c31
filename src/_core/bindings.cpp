// The bindings of designs and of the passes over them.
#include <cmath>

#include "batch.hpp"
#include "binding.hpp"
#include "codes.hpp"
#include "tweedie.hpp"

using namespace glmfast;

namespace {

using OptionalIndices = std::optional<Array<Index>>;
using SplineArrays = std::tuple<Floats, Floats>;  // x and the breaks
using CodedArrays =
    std::tuple<std::optional<py::array>, Index, OptionalFloats, std::optional<SplineArrays>>;
using SparseArrays = std::tuple<Array<Index>, Array<std::int32_t>, Floats>;

// Calls visit(codes) with them as integers of one, two or four bytes.
template <class Visit>
auto with_codes(const py::array& codes, Visit visit) {
    if (py::isinstance<py::array_t<std::int8_t>>(codes)) return visit(Array<std::int8_t>(codes));
    if (py::isinstance<py::array_t<std::int16_t>>(codes)) return visit(Array<std::int16_t>(codes));
    return visit(Array<std::int32_t>(codes));
}

Element element_of(const py::dtype& type) {
    const char kind = type.kind();
    const auto size = type.itemsize();
    require(type.byteorder() == '=' || type.byteorder() == '|', "unsupported byte order");
    if (kind == 'f' && (size == 8 || size == 4))
        return size == 8 ? Element::float64 : Element::float32;
    require(kind == 'i' || kind == 'u' || kind == 'b', "unsupported element type");
    if (size == 1) return kind == 'i' ? Element::int8 : Element::uint8;
    if (size == 2) return kind == 'i' ? Element::int16 : Element::uint16;
    if (size == 4) return kind == 'i' ? Element::int32 : Element::uint32;
    return kind == 'i' ? Element::int64 : Element::uint64;
}

// A design, and the arrays that must outlive it.
struct HeldDesign {
    Design view;
    Index stored_rows;
    std::vector<py::object> arrays;

    HeldDesign(Index n_rows, const std::vector<py::array>& dense,
               const std::vector<CodedArrays>& coded, const std::optional<SparseArrays>& sparse,
               Index sparse_width, const OptionalFloats& derived)
        : stored_rows(n_rows) {
        require(n_rows >= 0, "the number of rows is negative");
        require(coded.empty() || !sparse, "coded and sparse columns do not combine");
        view.n_rows = n_rows;
        for (const py::array& part : dense) add_dense(part);
        for (const CodedArrays& part : coded) add_coded(part);
        if (sparse) add_sparse(*sparse, sparse_width);
        if (derived) {
            require(derived->ndim() == 2, "derived columns need a matrix");
            view.n_derived = derived->shape(0);
            view.derived = derived->data();
            require(derived->shape(1) == view.width(), "derived columns have the wrong width");
            arrays.push_back(*derived);
        }
    }

    void add_dense(const py::array& part) {
        const bool matrix = part.ndim() == 2;
        require((matrix || part.ndim() == 1) && part.shape(0) == stored_rows,
                "a dense part has the wrong shape");
        const Index columns = matrix ? part.shape(1) : 1;
        view.add_dense({static_cast<const char*>(part.data()), element_of(part.dtype()),
                        part.itemsize(), columns, part.strides(0),
                        columns > 1 ? part.strides(1) : part.itemsize()});
        arrays.push_back(part);
    }

    void add_coded(const CodedArrays& arrays_of_part) {
        const auto& [codes, n_codes, values, spline] = arrays_of_part;
        require(n_codes >= 0 && (codes || (spline && n_codes == 1)),
                "the codes do not fit a width");
        CodedPart part{nullptr, vector_of(values, stored_rows), n_codes};
        if (codes) {
            with_codes(*codes, [&, end = n_codes](const auto& typed) {
                require_within(vector_of(typed, stored_rows), stored_rows, -1, end);
                part.codes = typed.data(), part.code_size = typed.itemsize();
                arrays.push_back(typed);
            });
        }
        if (values) arrays.push_back(*values);
        if (spline) {
            const auto& [x, breaks] = *spline;
            require(breaks.size() >= 2, "a spline needs two breaks");
            part.spline = {vector_of(x, stored_rows), breaks.data(), breaks.size() - 1};
            part.width *= 4 * part.spline.n_pieces;
            arrays.insert(arrays.end(), {x, breaks});
        }
        if (part.width > 0) view.coded.push_back(part);
        require(view.width() < std::numeric_limits<std::int32_t>::max() / 2, "too many columns");
    }

    void add_sparse(const SparseArrays& part, Index width) {
        const auto& [row_starts, columns, values] = part;
        const Index* starts = vector_of(row_starts, stored_rows + 1);
        const Index n_entries = starts[stored_rows];
        require(width >= 0 && starts[0] == 0 && std::is_sorted(starts, starts + stored_rows + 1),
                "the sparse rows are out of order");
        require_within(vector_of(columns, n_entries), n_entries, 0, width);
        for (Index row = 0; row < stored_rows; ++row) {
            const auto *first = columns.data() + starts[row],
                       *last = columns.data() + starts[row + 1];
            require(std::adjacent_find(first, last, std::greater_equal<>()) == last,
                    "the sparse columns are out of order");
        }
        view.sparse = {starts, columns.data(), vector_of(values, n_entries), width,
                       1 + n_entries / (stored_rows + 1)};
        arrays.insert(arrays.end(), {row_starts, columns, values});
    }

    HeldDesign slice(Index first, Index count) const {
        require(first >= 0 && count >= 0 && first <= stored_rows - count, "rows are out of range");
        HeldDesign sliced = *this;
        sliced.view.selection = nullptr;
        sliced.view.first_row = first;
        sliced.view.n_rows = count;
        return sliced;
    }

    HeldDesign take(const Array<Index>& rows) const {
        require_within(vector_of(rows, rows.size()), rows.size(), 0, stored_rows);
        HeldDesign taken = *this;
        taken.view.selection = rows.data();
        taken.view.n_rows = rows.size();
        taken.arrays.push_back(rows);
        return taken;
    }
};

// Room for some Gram matrices of the chosen stored columns, one below another; or None if there are
// none. With mixed columns, which are the last ones, each has a row of its own. A column of -1
// leaves room for a mixture.
struct HeldGram {
    std::vector<Index> positions;
    py::object matrix = py::none();
    GramOutput output;

    HeldGram(Index count, const Design& design, const OptionalIndices& columns, Index n_mixed = 0) {
        if (!count) return;
        const Index listed = columns ? columns->size() : design.width(), size = listed - n_mixed;
        require(n_mixed >= 0 && size >= 0, "the mixed columns are not among the chosen");
        if (columns) require_within(vector_of(*columns, listed), listed, -1, design.width());
        positions.assign(design.width(), -1);
        for (Index k = 0; k < listed; ++k) {
            const Index column = columns ? columns->data()[k] : k;
            if (column < 0) continue;
            require(positions[column] < 0, "a column is chosen twice");
            positions[column] = k;
        }
        output = {nullptr, positions.data(), size, n_mixed};
        Floats array = n_mixed ? zeros(count, output.n_entries()) : zeros(count * size, size);
        output.matrix = array.mutable_data();
        matrix = std::move(array);
    }
};

py::tuple summarize(const HeldDesign& held, const Floats& response, const OptionalFloats& weights,
                    const OptionalFloats& offsets, const Model& model, const Floats& coefficients,
                    bool deviance, Information information, double barrier, double near_exact_below,
                    bool alpha_sums, const OptionalIndices& gram_columns, Index n_mixed,
                    const std::optional<std::pair<Writable, Writable>>& by_row, int threads) {
    const Design& design = held.view;
    const Observations observations{vector_of(response, design.n_rows),
                                    vector_of(weights, design.n_rows),
                                    vector_of(offsets, design.n_rows)};
    const double* at = vector_of(coefficients, design.width());
    Floats score(design.width()), near_exact_diagonal(design.width());
    const HeldGram gram(information != Information::none, design, gram_columns, n_mixed);
    SummaryOutput output{{}, score.mutable_data(), near_exact_diagonal.mutable_data(), gram.output};
    if (by_row) {
        output.row_scores = room_of(by_row->first, design.n_rows);
        output.row_weights = room_of(by_row->second, design.n_rows);
    }
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.summarize(design, observations, model,
                         {deviance, information, barrier, near_exact_below, alpha_sums}, at, output,
                         execution);
    });
    const Totals& totals = output.totals;
    return py::make_tuple(score, gram.matrix, near_exact_diagonal, totals.deviance, totals.pearson,
                          totals.barrier, totals.weight, totals.weighted_eta2, totals.invalid_rows,
                          totals.near_exact_rows, totals.alpha_score, totals.alpha_curvature);
}

py::list row_terms(const Floats& eta, const Floats& response, const OptionalFloats& weights,
                   const Model& model, Information information, const std::array<bool, 4>& wanted,
                   int threads) {
    const Index n_rows = eta.size();
    const Observations observations{vector_of(response, n_rows), vector_of(weights, n_rows),
                                    vector_of(eta, n_rows)};
    py::list arrays;
    const auto allocate = [&](bool is_wanted) -> double* {
        if (!is_wanted) return nullptr;
        Floats array(n_rows);
        arrays.append(array);
        return array.mutable_data();
    };
    const RowOutput output{allocate(wanted[0]), allocate(wanted[1]), allocate(wanted[2]),
                           allocate(wanted[3])};
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.row_terms(n_rows, observations, model, information, output, execution);
    });
    return arrays;
}

// A model with several predictors, and the arrays that must outlive it.
struct HeldJointModel {
    JointModel view;
    Floats response, of_counts;
    Array<std::int32_t> places;

    // Of classes.
    HeldJointModel(const Floats& given, Index n_classes, Index baseline) : response(given) {
        const Index width = given.ndim() == 2 ? given.shape(1) : 1;
        require(n_classes > 1 && (given.ndim() == 1 || (given.ndim() == 2 && width == n_classes)),
                "the classes have the wrong shape");
        view = {Likelihood::multinomial, n_classes - 1, given.data(), width, baseline, 0, {}, {}};
    }

    // Of counts, which are Poisson without a size.
    HeldJointModel(Likelihood likelihood, const Floats& given, std::optional<double> size,
                   const Floats& table, const Array<std::int32_t>& table_places, Link zero_link)
        : response(given), of_counts(table), places(table_places) {
        require(likelihood != Likelihood::multinomial, "classes are no counts");
        const Index n_rows = given.size();
        require_within(vector_of(places, n_rows), n_rows, 0, table.size() / 3);
        view = {likelihood,
                size ? 3 : 2,
                vector_of(given, n_rows),
                1,
                0,
                size.value_or(0),
                table.data(),
                places.data(),
                zero_link};
    }

    Index n_pairs() const { return view.n_predictors * (view.n_predictors + 1) / 2; }
};

// `used` marks the columns of each predictor.
py::tuple summarize_joint(const HeldDesign& held, const HeldJointModel& model,
                          const OptionalFloats& weights, const OptionalFloats& offsets,
                          const Floats& coefficients, const Array<bool>& used, bool information,
                          int threads) {
    const Design& design = held.view;
    const Index count = model.view.n_predictors, width = design.width();
    require(model.response.shape(0) == design.n_rows && coefficients.size() == count * width &&
                used.size() == count * width &&
                (!offsets || offsets->size() == count * design.n_rows),
            "the predictors' tables have the wrong shapes");
    std::vector<Reach> reaches(count, {0, false});
    const Index dense_width = design.dense_width();
    for (Index k = 0; k < count * width; ++k) {
        if (!used.data()[k]) continue;
        if (k % width < dense_width) reaches[k / width].dense = k % width + 1;
        reaches[k / width].indexed |= k % width >= dense_width;
    }
    const Observations observations{nullptr, vector_of(weights, design.n_rows),
                                    offsets ? offsets->data() : nullptr};
    Floats scores(count * width);
    double *score_data = scores.mutable_data(), log_likelihood = 0;
    const HeldGram grams(information ? model.n_pairs() : 0, design, {});
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        log_likelihood =
            chosen.summarize_joint(design, observations, model.view, reaches.data(),
                                   coefficients.data(), score_data, grams.output, execution);
    });
    return py::make_tuple(scores, grams.matrix, log_likelihood);
}

Floats joint_terms(const HeldJointModel& model, const Floats& eta, bool information, int threads) {
    const Index count = model.view.n_predictors, n_rows = model.response.shape(0);
    require(eta.size() == count * n_rows, "the predictors have the wrong shape");
    Floats terms({1 + count + (information ? model.n_pairs() : 0), n_rows});
    double* output = terms.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.joint_terms(n_rows, model.view, eta.data(), information, output, execution);
    });
    return terms;
}

Floats deviances(const HeldDesign& held, const Floats& response, const OptionalFloats& weights,
                 const OptionalFloats& offsets, const std::vector<Model>& models,
                 const Floats& coefficients, int threads) {
    const Design& design = held.view;
    const Observations observations{vector_of(response, design.n_rows),
                                    vector_of(weights, design.n_rows),
                                    vector_of(offsets, design.n_rows)};
    const auto count = static_cast<Index>(models.size());
    require(width_of(coefficients, count) == design.width(), "the coefficients do not fit");
    Floats found(count);
    double* output = found.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.deviances(design, observations, models.data(), coefficients.data(), count, output,
                         execution);
    });
    return found;
}

Floats multiply(const HeldDesign& held, const Floats& coefficients, int threads) {
    const Design& design = held.view;
    require(coefficients.ndim() == 2 && coefficients.shape(1) == design.width(),
            "the coefficients have the wrong shape");
    const Index count = coefficients.shape(0);
    Floats products({count, design.n_rows});
    double* output = products.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.multiply(design, coefficients.data(), count, output, execution);
    });
    return products;
}

// The Gram matrices come one below another.
py::tuple accumulate(const HeldDesign& held, const Floats& values, const Floats& weights,
                     const OptionalIndices& gram_columns, Index n_mixed, int threads) {
    const Design& design = held.view;
    for (const Floats* vectors : {&values, &weights}) {
        require(vectors->ndim() == 2 && vectors->shape(1) == design.n_rows,
                "a vector has the wrong length");
    }
    const Index n_values = values.shape(0), n_weights = weights.shape(0);
    Floats products({n_values, design.width()});
    double* output = products.mutable_data();
    const HeldGram gram(n_weights, design, gram_columns, n_mixed);
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.accumulate(design, values.data(), n_values, weights.data(), n_weights, output,
                          gram.output, execution);
    });
    return py::make_tuple(products, gram.matrix);
}

py::tuple shifted_means(const HeldDesign& held, const Floats& weights,
                        const OptionalFloats& offsets, const Model& model,
                        const Floats& coefficients, const Floats& shifts, int threads) {
    const Design& design = held.view;
    const Observations observations{nullptr, vector_of(weights, design.n_rows),
                                    vector_of(offsets, design.n_rows)};
    const double* at = vector_of(coefficients, design.width());
    const Index count = shifts.size();
    Floats means({count, Index{2}}), gradients({count, design.width()});
    double *mean_data = means.mutable_data(), *gradient_data = gradients.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.shifted_means(design, observations, model, at, shifts.data(), count, mean_data,
                             gradient_data, execution);
    });
    return py::make_tuple(means, gradients);
}

Floats wide_product(const Floats& matrix, const Floats& values, int threads) {
    require(matrix.ndim() == 2, "a product needs a matrix");
    const Index n_rows = matrix.shape(0), n_columns = matrix.shape(1);
    const double* value_data = vector_of(values, n_rows);
    Floats product(n_columns);
    double* output = product.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.wide_product(matrix.data(), n_rows, n_columns, value_data, output, execution);
    });
    return product;
}

Floats weighted_squares(const HeldDesign& held, const Floats& weights, int threads) {
    const double* weight_data = vector_of(weights, held.view.n_rows);
    Floats squares(held.view.width());
    double* output = squares.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.weighted_squares(held.view, weight_data, output, execution);
    });
    return squares;
}

Floats quadratic_forms(const HeldDesign& held, const Floats& matrix, int threads) {
    const Design& design = held.view;
    require(matrix.ndim() == 2 && matrix.shape(0) == design.width() &&
                matrix.shape(1) == design.width(),
            "the matrix has the wrong shape");
    Floats forms(design.n_rows);
    double* output = forms.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.quadratic_forms(design, matrix.data(), output, execution);
    });
    return forms;
}

Floats group_sums(const HeldDesign& held, const Floats& values, const Array<std::int32_t>& groups,
                  Index n_groups, int threads) {
    const Design& design = held.view;
    const double* value_data = vector_of(values, design.n_rows);
    require_within(vector_of(groups, design.n_rows), design.n_rows, 0, n_groups);
    Floats sums({n_groups, design.width()});
    double* output = sums.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.group_sums(design, value_data, groups.data(), n_groups, output, execution);
    });
    return sums;
}

Floats expand(const HeldDesign& held, int threads) {
    Floats matrix = zeros(held.view.n_rows, held.view.width());
    double* output = matrix.mutable_data();
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        chosen.expand(held.view, output, execution);
    });
    return matrix;
}

// A row of `places` has a model's first row, its number of rows, and where its response and its
// weights start. A row of `sizes` has its number of observations and its `near_exact_below`.
py::tuple fit_models(const HeldDesign& held, const OptionalIndices& columns, const Model& model,
                     const Rules& rules, const Array<Index>& places, const Floats& sizes,
                     const Floats& response, const OptionalFloats& weights,
                     const OptionalFloats& offsets, const Floats& starts, int threads) {
    const Design& design = held.view;
    const HeldGram gram(1, design, columns);
    const Index count = starts.ndim() == 2 ? starts.shape(0) : -1, width = gram.output.size;
    require(count >= 0 && starts.shape(1) == width && places.size() == 4 * count &&
                sizes.size() == 2 * count,
            "the models' tables have the wrong shapes");
    const double* offset_data = vector_of(offsets, design.n_rows);
    std::vector<Member> members;
    for (const Index* row = places.data(); row != places.data() + 4 * count; row += 4) {
        const auto within = [&](Index first, Index length) {
            require(first >= 0 && row[1] >= 0 && first <= length - row[1], "rows are out of range");
            return first;
        };
        const double* own = sizes.data() + 2 * members.size();
        const Observations observations{
            response.data() + within(row[2], response.size()),
            weights ? weights->data() + within(row[3], weights->size()) : nullptr,
            offset_data ? offset_data + within(row[0], design.n_rows) : nullptr};
        members.push_back({within(row[0], design.n_rows), row[1], observations, own[0], own[1]});
    }
    Floats coefficients({count, width}, starts.data()), variances({count, width});
    Floats deviances(count), pearsons(count);
    const BatchOutput output{coefficients.mutable_data(), variances.mutable_data(),
                             deviances.mutable_data(), pearsons.mutable_data()};
    std::fill_n(output.deviances, count, std::numeric_limits<double>::quiet_NaN());
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        fit_batch(chosen, design, gram.output.positions, width, model, rules, members, output,
                  execution);
    });
    return py::make_tuple(coefficients, variances, deviances, pearsons);
}

// One small model, as a batch of one. None if it is not settled.
py::object fit_small(const HeldDesign& held, const OptionalIndices& columns, const Model& model,
                     const Rules& rules, double n_observations, double near_exact_below,
                     const Floats& response, const OptionalFloats& weights,
                     const OptionalFloats& offsets, const Floats& start) {
    const Design& design = held.view;
    const HeldGram covariance(1, design, columns);
    const Index width = covariance.output.size, n_rows = design.n_rows;
    const Observations observations{vector_of(response, n_rows), vector_of(weights, n_rows),
                                    vector_of(offsets, n_rows)};
    Floats coefficients(width, vector_of(start, width));
    std::vector<double> variances(width), deviances, distances;
    double deviance = std::numeric_limits<double>::quiet_NaN(), pearson = 0;
    const BatchOutput output{coefficients.mutable_data(), variances.data(), &deviance, &pearson,
                             covariance.output.matrix,    &deviances,       &distances};
    run(1, [&](const Kernels& chosen, const Execution& execution) {
        fit_batch(chosen, design, covariance.output.positions, width, model, rules,
                  {{0, n_rows, observations, n_observations, near_exact_below}}, output, execution);
    });
    if (std::isnan(deviance)) return py::none();
    return py::make_tuple(coefficients, covariance.matrix, deviance, pearson, deviances, distances);
}

// A copy of a vector, with its least and greatest value and its sum, from one read on all threads.
// NaN in the vector makes the sum NaN.
py::tuple copy_and_measure(const Floats& values, int threads) {
    const Index n_rows = values.size(), n_blocks = n_rows / block_rows + 1;
    Floats copy(n_rows);
    const double* source = vector_of(values, n_rows);
    double* target = copy.mutable_data();
    constexpr double far = std::numeric_limits<double>::infinity();
    std::vector<double> lows(n_blocks, far), highs(n_blocks, -far), total;
    run(threads, [&](const Kernels& chosen, const Execution& execution) {
        total = sum_over_blocks({n_rows, 4, 1}, execution, [&]() -> BlockWork {
            return [&](Index start, Index count, Index, double* sums) {
                std::copy_n(source + start, count, target + start);
                *sums += chosen.measure(source + start, count, lows[start / block_rows],
                                        highs[start / block_rows]);
            };
        });
    });
    return py::make_tuple(copy, *std::min_element(lows.begin(), lows.end()),
                          *std::max_element(highs.begin(), highs.end()), total[0]);
}

Floats sum_tweedie_series(const Floats& log_rates, double shape, int threads) {
    require(shape > 0 && std::isfinite(shape), "the shape of an amount must be positive");
    const Index count = log_rates.size();
    Floats series({Index{3}, count});
    double* output = series.mutable_data();
    run(threads, [&](const Kernels&, const Execution& execution) {
        tweedie_series(log_rates.data(), count, shape, output, execution);
    });
    return series;
}

// table[codes], in the table's type. Code -1 stands for its last entry.
py::array look_up(const py::array& table, const py::array& codes, int threads) {
    return with_codes(table, [&](const auto& entries) -> py::array {
        std::decay_t<decltype(entries)> found(codes.size());
        with_codes(codes, [&](const auto& typed) {
            require(entries.size() > 0, "the table is empty");
            require_within(vector_of(typed, typed.size()), typed.size(), -1, entries.size());
            const auto* source = typed.data();
            auto* target = found.mutable_data();
            run(threads, [&](const Kernels&, const Execution& execution) {
                recode(entries.data(), entries.size(), source, typed.size(), target, execution);
            });
        });
        return std::move(found);
    });
}

Floats count_levels(const py::array& codes, Index n_levels, int threads) {
    std::vector<double> counts;
    with_codes(codes, [&](const auto& typed) {
        require(n_levels >= 0, "the number of levels is negative");
        require_within(vector_of(typed, typed.size()), typed.size(), -1, n_levels);
        run(threads, [&](const Kernels&, const Execution& execution) {
            counts = count_codes(typed.data(), typed.size(), n_levels, execution);
        });
    });
    return Floats(n_levels, counts.data());
}

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (const InstructionSet& set : available_instruction_sets()) names.push_back(set.name);
    return names;
}

std::string instruction_set() {
    for (const InstructionSet& set : available_instruction_sets()) {
        if (set.kernels == kernels.load()) return set.name;
    }
    throw std::logic_error("the kernels in use are not among those available");
}

void use_instruction_set(const std::string& name) {
    for (const InstructionSet& set : available_instruction_sets()) {
        if (set.name == name) return kernels.store(set.kernels);
    }
    throw py::value_error("this processor cannot run the instruction set " + name);
}

}  // namespace

PYBIND11_MODULE(_core, module) {
    py::enum_<Link>(module, "Link")
        .value("identity", Link::identity)
        .value("log", Link::log)
        .value("logit", Link::logit)
        .value("probit", Link::probit)
        .value("cloglog", Link::cloglog)
        .value("loglog", Link::loglog)
        .value("cauchit", Link::cauchit)
        .value("inverse", Link::inverse)
        .value("power", Link::power)
        .value("negative_log", Link::negative_log);
    py::enum_<Variance>(module, "Variance")
        .value("constant", Variance::constant)
        .value("binomial", Variance::binomial)
        .value("linear", Variance::linear)
        .value("quadratic", Variance::quadratic)
        .value("power", Variance::power)
        .value("negative_binomial", Variance::negative_binomial);
    py::enum_<Information>(module, "Information")
        .value("none", Information::none)
        .value("expected", Information::expected)
        .value("observed", Information::observed);
    py::class_<Model>(module, "Model")
        .def(py::init<Link, double, Variance, double, double, double>())
        .def("__reduce__", [](const Model& model) {
            return py::make_tuple(py::type::of<Model>(),
                                  py::make_tuple(model.link, model.link_power, model.variance,
                                                 model.shape, model.lowest, model.highest));
        });
    py::enum_<Likelihood>(module, "Likelihood")
        .value("zero_inflated", Likelihood::zero_inflated)
        .value("hurdle", Likelihood::hurdle);
    py::class_<HeldJointModel>(module, "JointModel")
        .def(py::init<const Floats&, Index, Index>())
        .def(py::init<Likelihood, const Floats&, std::optional<double>, const Floats&,
                      const Array<std::int32_t>&, Link>());
    py::class_<Rules>(module, "Rules")
        .def(py::init<Index, double, double, double, double, double, double, bool, bool, bool,
                      bool>());
    py::class_<HeldDesign>(module, "Design")
        .def(py::init<Index, const std::vector<py::array>&, const std::vector<CodedArrays>&,
                      const std::optional<SparseArrays>&, Index, const OptionalFloats&>())
        .def_property_readonly("width", [](const HeldDesign& held) { return held.view.width(); })
        .def("slice", &HeldDesign::slice)
        .def("take", &HeldDesign::take);

    module.def("summarize", summarize);
    module.def("row_terms", row_terms);
    module.def("summarize_joint", summarize_joint);
    module.def("joint_terms", joint_terms);
    module.def("multiply", multiply);
    module.def("accumulate", accumulate);
    module.def("shifted_means", shifted_means);
    module.def("tweedie_series", sum_tweedie_series);
    module.def("wide_product", wide_product);
    module.def("look_up", look_up);
    module.def("count_levels", count_levels);
    module.def("weighted_squares", weighted_squares);
    module.def("quadratic_forms", quadratic_forms);
    module.def("group_sums", group_sums);
    module.def("expand", expand);
    module.def("fit_batch", fit_models);
    module.def("fit_small", fit_small);
    module.def("copy_and_measure", copy_and_measure);
    module.def("instruction_sets", instruction_sets);
    module.def("instruction_set", instruction_set);
    module.def("use_instruction_set", use_instruction_set);
    module.def("deviances", deviances);
    bind_distributions(module);
    bind_equations(module);
    bind_groups(module);
    bind_mixed(module);
}
