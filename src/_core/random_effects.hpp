// The work on rows and levels of a mixed model. All matrices are row-major.
#pragma once

#include <cstdint>

#include "threads.hpp"

namespace glmfast {

// What some random effects multiply in each row. Null values stand for one column of ones.
struct Slopes {
    const double* values;
    Index width;
};

// For each cell, the sum of weight * left * right' over its rows: those from starts[cell] on in
// `order`, which is null if the rows are in that order.
void sum_by_cell(const Index* starts, Index n_cells, const Index* order, const double* weights,
                 Slopes left, Slopes right, double* sums, const Execution&);

// target += left' * table[cell] * right, for each row and its cell.
void add_cell_forms(const std::int32_t* cells, Index n_rows, const double* table, Slopes left,
                    Slopes right, double* target, const Execution&);

// Small matrices, with the steps between them and between their rows and columns.
struct Stack {
    const double* values;
    Index n_rows, n_columns, step, row_step, column_step;
};

// The product of each matrix with its like. If `products` is null, returns their sum instead.
std::vector<double> multiply_stacks(Stack left, Stack right, Index count, double* products,
                                    const Execution&);

// For each matrix, of which it reads the upper triangle: the upper triangular R with R R' its
// inverse, which starts as zeros. Returns the sum of the log determinants; NaN unless all are
// positive definite.
double invert_roots(const double* matrices, Index count, Index size, double* roots,
                    const Execution&);

// A sparse matrix with sorted columns, and where the pairs of those lie in a symmetric one: that of
// columns a <= b at b + bases[2 * a], or from `first_border` on at b + bases[2 * a + 1].
struct PairedRows {
    Index n_rows;
    const Index* starts;
    const std::int32_t* columns;
    const double* values;
    const Index* bases;
    Index first_border, n_places;
};

// symmetric -= U' * U.
void subtract_products(const PairedRows&, double* symmetric, const Execution&);

// U * symmetric, where U has entries. The products start as zeros.
void sample_products(const PairedRows&, const double* symmetric, double* products,
                     const Execution&);

}  // namespace glmfast
