// A term's entries in a block of rows: the cell of each row, and what it holds there.
#pragma once

#include "cells.hpp"
#include "pack.hpp"

namespace glmfast::GLMFAST_ISA {

// A row without an entry has some cell and a value of 0, so that no loop needs a branch.
struct Entries {
    alignas(64) std::int32_t cells[block_rows];
    Column values;  // not filled for indicators
};

// Four neighbouring numbers, which the compiler handles as one vector.
struct alignas(32) Four {
    double values[4];

    // target[0..4) += factor * these.
    GLMFAST_INLINE void add_to(double* target, double factor) const {
        double sums[4];
        for (int k = 0; k < 4; ++k) sums[k] = target[k] + factor * values[k];
        for (int k = 0; k < 4; ++k) target[k] = sums[k];
    }
};

// A row holds its four values in its cell and in the three that follow.
struct SplineEntries {
    alignas(64) std::int32_t cells[block_rows];
    Four values[block_rows];
};

// cells += stride * (code + 1).
template <class Code>
void add_codes_as(const void* source, const StoredRows& rows, std::int32_t stride,
                  std::int32_t* __restrict cells) {
    const Code* __restrict codes = static_cast<const Code*>(source);
    const Index count = rows.count;
    if (rows.consecutive) {
        codes += rows.positions[0];
        for (Index row = 0; row < count; ++row) cells[row] += stride * (codes[row] + 1);
    } else {
        for (Index row = 0; row < count; ++row)
            cells[row] += stride * (codes[rows.positions[row]] + 1);
    }
}

inline void add_codes(const CodedPart& part, const StoredRows& rows, Index stride,
                      std::int32_t* cells) {
    const auto add = part.code_size == 1   ? add_codes_as<std::int8_t>
                     : part.code_size == 2 ? add_codes_as<std::int16_t>
                                           : add_codes_as<std::int32_t>;
    add(part.codes, rows, static_cast<std::int32_t>(stride), cells);
}

inline void load_values(const double* source, const StoredRows& rows, Column& values) {
    if (rows.consecutive || !source) return values.fill(source, rows.positions[0], rows.count, 1.0);
    for (Index row = 0; row < block_rows; ++row) {
        values[row] = row < rows.count ? source[rows.positions[row]] : 0.0;
    }
}

inline void load_indicators(const Term& term, const StoredRows& rows, Entries& entries) {
    std::fill_n(entries.cells, block_rows, static_cast<std::int32_t>(term.first));
    Index stride = 1;
    for (const CodedPart* part : term.parts) {
        add_codes(*part, rows, stride, entries.cells);
        stride *= part->width + 1;
    }
}

inline void load_valued(const CodedPart& part, Index first, const StoredRows& rows,
                        Entries& entries) {
    std::fill_n(entries.cells, block_rows, part.codes ? -1 : 0);
    if (part.codes) add_codes(part, rows, 1, entries.cells);
    load_values(part.values, rows, entries.values);
    for (Index row = 0; row < block_rows; ++row) {
        entries.values[row] = entries.cells[row] < 0 ? 0.0 : entries.values[row];
        entries.cells[row] = static_cast<std::int32_t>(first) + std::max(entries.cells[row], 0);
    }
}

// Writes four vectors of rows as the Fours of those rows.
GLMFAST_INLINE void store_by_row(const Vector (&vectors)[4], Four* target) {
    if constexpr (lanes == 4) {
        Vector square[4] = {vectors[0], vectors[1], vectors[2], vectors[3]};
        xsimd::transpose(square, square + 4);
        for (int row = 0; row < 4; ++row) square[row].store_aligned(target[row].values);
    } else {
        alignas(64) double values[4][lanes];
        for (int k = 0; k < 4; ++k) vectors[k].store_aligned(values[k]);
        for (Index row = 0; row < lanes; ++row) {
            for (int k = 0; k < 4; ++k) target[row].values[k] = values[k][row];
        }
    }
}

// For each x, how many of the inner breaks it has reached.
inline void find_pieces(const SplinePart& spline, const Column& x, std::int32_t* pieces) {
    constexpr Index group = 4;  // vectors that share the load of a break
    Column counts;
    for (Index first = 0; first < block_rows; first += group * lanes) {
        Vector reached[group];
        for (Vector& count : reached) count = 0.0;
        for (Index piece = 1; piece < spline.n_pieces; ++piece) {
            for (Index k = 0; k < group; ++k) {
                const Flags beyond = x.load(first + k * lanes) >= spline.breaks[piece];
                reached[k] += Vector(beyond);
            }
        }
        for (Index k = 0; k < group; ++k) counts.store(first + k * lanes, reached[k]);
    }
    for (Index row = 0; row < block_rows; ++row)
        pieces[row] = static_cast<std::int32_t>(counts[row]);
}

// The values are the cubic Bernstein polynomials of x's place within its piece.
inline void load_spline(const Term& term, const StoredRows& rows, SplineEntries& entries) {
    const CodedPart& part = *term.parts[0];
    const double* const breaks = part.spline.breaks;
    Column x;
    load_values(part.spline.x, rows, x);
    std::fill(x.values + rows.count, x.values + block_rows, breaks[0]);
    alignas(64) std::int32_t pieces[block_rows];
    find_pieces(part.spline, x, pieces);
    for (Index row = 0; row < block_rows; row += lanes) {
        alignas(64) double starts[lanes], ends[lanes];
        for (Index lane = 0; lane < lanes; ++lane) {
            starts[lane] = breaks[pieces[row + lane]], ends[lane] = breaks[pieces[row + lane] + 1];
        }
        const Vector start = Vector::load_aligned(starts);
        x.store(row, (x.load(row) - start) / (Vector::load_aligned(ends) - start));
    }
    for (Index row = 0; row < block_rows; row += lanes) {
        const Vector t = x.load(row), s = 1.0 - t, both = 3.0 * s * t;
        store_by_row({s * s * s, both * s, both * t, t * t * t}, entries.values + row);
    }
    const auto first = static_cast<std::int32_t>(term.first);
    for (Index row = 0; row < block_rows; ++row) entries.cells[row] = first + 4 * pieces[row];
    if (!part.codes && !part.values) return;
    Entries levels;
    load_valued(part, 0, rows, levels);
    const auto level_width = static_cast<std::int32_t>(4 * part.spline.n_pieces);
    for (Index row = 0; row < block_rows; ++row) {
        entries.cells[row] += level_width * levels.cells[row];
        for (double& value : entries.values[row].values) value *= levels.values[row];
    }
}

}  // namespace glmfast::GLMFAST_ISA
