#include "random_effects.hpp"

#include <cmath>
#include <numeric>

#include "levels.hpp"

namespace glmfast {
namespace {

// Those of a width that is known when compiling, where -1 is any and 0 a column of ones.
template <int known>
struct FixedSlopes {
    Slopes given;

    Index width() const { return known < 0 ? given.width : std::max(known, 1); }
    double at(Index row, Index k) const { return known ? given.values[row * width() + k] : 1.0; }
};

template <class Visit>
void with_width(Slopes slopes, Visit visit) {
    if (!slopes.values) return visit(FixedSlopes<0>{slopes});
    if (slopes.width == 2) return visit(FixedSlopes<2>{slopes});
    return visit(FixedSlopes<-1>{slopes});
}

template <class Visit>
void with_widths(Slopes left, Slopes right, Visit visit) {
    with_width(left, [&](auto one) { with_width(right, [&](auto other) { visit(one, other); }); });
}

// Calls visit(entry, other, place) for the pairs of a row's entries, the diagonal among them.
template <class Visit>
void for_each_pair(const PairedRows& matrix, Index row, Visit visit) {
    const std::int32_t* const columns = matrix.columns;
    const Index begin = matrix.starts[row], end = matrix.starts[row + 1];
    const Index middle =
        std::lower_bound(columns + begin, columns + end, matrix.first_border) - columns;
    for (Index entry = begin; entry < end; ++entry) {
        const Index own = matrix.bases[2 * columns[entry]];
        const Index border = matrix.bases[2 * columns[entry] + 1];
        Index other = entry;
        for (; other < middle; ++other) visit(entry, other, own + columns[other]);
        for (; other < end; ++other) visit(entry, other, border + columns[other]);
    }
}

Index cycles_per_row(const PairedRows& matrix) {
    const Index entries = matrix.starts[matrix.n_rows] / std::max<Index>(matrix.n_rows, 1);
    return 10 + 3 * entries * entries;
}

}  // namespace

void sum_by_cell(const Index* starts, Index n_cells, const Index* order, const double* weights,
                 Slopes left, Slopes right, double* sums, const Execution& execution) {
    with_widths(left, right, [&](auto one, auto other) {
        const auto add_cell = [=](Index cell, Index begin, Index end) {
            double* const own = sums + cell * one.width() * other.width();
            for (Index a = 0; a < one.width(); ++a) {
                for (Index b = 0; b < other.width(); ++b) {
                    double sum = 0;
                    for (Index place = begin; place < end; ++place) {
                        const Index row = order ? order[place] : place;
                        sum += weights[row] * one.at(row, a) * other.at(row, b);
                    }
                    own[a * other.width() + b] = sum;
                }
            }
        };
        const Workload workload{starts[n_cells], 4 * one.width() * other.width(), 0};
        sum_over_blocks(workload, execution, [&]() -> BlockWork {
            return [&](Index start, Index count, Index, double*) {
                for_each_run(starts, n_cells, start, count, add_cell);
            };
        });
    });
}

void add_cell_forms(const std::int32_t* cells, Index n_rows, const double* table, Slopes left,
                    Slopes right, double* target, const Execution& execution) {
    with_widths(left, right, [&](auto one, auto other) {
        const Index size = one.width() * other.width();
        sum_over_blocks({n_rows, 2 + 2 * size, 0}, execution, [&]() -> BlockWork {
            return [=](Index start, Index count, Index, double*) {
                for (Index row = start; row < start + count; ++row) {
                    const double* entry = table + cells[row] * size;
                    double sum = target[row];
                    for (Index a = 0; a < one.width(); ++a) {
                        for (Index b = 0; b < other.width(); ++b) {
                            sum += one.at(row, a) * other.at(row, b) * *entry++;
                        }
                    }
                    target[row] = sum;
                }
            };
        });
    });
}

std::vector<double> multiply_stacks(Stack left, Stack right, Index count, double* products,
                                    const Execution& execution) {
    const Index size = left.n_rows * right.n_columns;
    const Workload workload{count, 1 + 2 * size * (1 + left.n_columns), products ? 0 : size};
    return sum_over_blocks(workload, execution, [&]() -> BlockWork {
        // The matrices are many and their sides are short, so the inner loop is over the matrices.
        return [=](Index start, Index own, Index, double* sums) {
            for (Index entry = 0; entry < size; ++entry) {
                const double* row = left.values + entry / right.n_columns * left.row_step;
                const double* column = right.values + entry % right.n_columns * right.column_step;
                double found[block_rows] = {};
                for (Index j = 0; j < left.n_columns; ++j) {
                    const double* one = row + j * left.column_step + start * left.step;
                    const double* other = column + j * right.row_step + start * right.step;
                    for (Index k = 0; k < own; ++k)
                        found[k] += one[k * left.step] * other[k * right.step];
                }
                if (products) {
                    for (Index k = 0; k < own; ++k) products[(start + k) * size + entry] = found[k];
                } else {
                    sums[entry] += std::reduce(found, found + own);
                }
            }
        };
    });
}

double invert_roots(const double* matrices, Index count, Index size, double* roots,
                    const Execution& execution) {
    // Column j of R is the unit vector, less its parts along the earlier columns, in the matrix's
    // own inner product.
    const auto invert = [size](const double* matrix, double* root) {
        double log_determinant = 0;
        for (Index j = 0; j < size; ++j) {
            double pivot = matrix[j * size + j];
            for (Index k = 0; k < j; ++k) {
                double along = 0;
                for (Index i = 0; i <= k; ++i) along += root[i * size + k] * matrix[i * size + j];
                for (Index i = 0; i <= k; ++i) root[i * size + j] -= along * root[i * size + k];
                pivot -= along * along;
            }
            root[j * size + j] = 1;
            const double scale = 1 / std::sqrt(pivot);
            for (Index i = 0; i <= j; ++i) root[i * size + j] *= scale;
            log_determinant += std::log(pivot);
        }
        return log_determinant;
    };
    const Workload workload{count, size * (60 + size * size), 1};
    return sum_over_blocks(workload, execution, [&]() -> BlockWork {
        return [&](Index start, Index own, Index, double* sum) {
            for (Index k = start; k < start + own; ++k) {
                *sum += invert(matrices + k * size * size, roots + k * size * size);
            }
        };
    })[0];
}

void subtract_products(const PairedRows& matrix, double* symmetric, const Execution& execution) {
    const Workload workload{matrix.n_rows, cycles_per_row(matrix), matrix.n_places};
    const std::vector<double> total = sum_over_blocks(workload, execution, [&]() -> BlockWork {
        return [&](Index start, Index count, Index, double* sums) {
            for (Index row = start; row < start + count; ++row) {
                for_each_pair(matrix, row, [&](Index entry, Index other, Index place) {
                    sums[place] += matrix.values[entry] * matrix.values[other];
                });
            }
        };
    });
    for (Index place = 0; place < matrix.n_places; ++place) symmetric[place] -= total[place];
}

void sample_products(const PairedRows& matrix, const double* symmetric, double* products,
                     const Execution& execution) {
    sum_over_blocks({matrix.n_rows, cycles_per_row(matrix), 0}, execution, [&]() -> BlockWork {
        return [&](Index start, Index count, Index, double*) {
            for (Index row = start; row < start + count; ++row) {
                for_each_pair(matrix, row, [&](Index entry, Index other, Index place) {
                    products[other] += symmetric[place] * matrix.values[entry];
                    if (other > entry) products[entry] += symmetric[place] * matrix.values[other];
                });
            }
        };
    });
}

}  // namespace glmfast
