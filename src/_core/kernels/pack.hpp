// Copies a block of a dense part, in any layout and element type, into columns of doubles.
#pragma once

#include <cstring>

#include "prefetch.hpp"

namespace glmfast::GLMFAST_ISA {

// The stored positions of a block's rows.
struct StoredRows {
    Index positions[block_rows];
    Index count;
    bool consecutive;
};

// memcpy, because the caller's array need not be aligned.
template <class T>
GLMFAST_INLINE double read_element(const char* address) {
    T element;
    std::memcpy(&element, address, sizeof(T));
    return static_cast<double>(element);
}

template <class T>
GLMFAST_INLINE Vector read_vector(const char* address) {
    if constexpr (std::is_same_v<T, double>) {
        Vector vector;
        std::memcpy(static_cast<void*>(&vector), address, sizeof(vector));
        return vector;
    } else {
        alignas(64) double elements[lanes];
        for (Index lane = 0; lane < lanes; ++lane) {
            elements[lane] = read_element<T>(address + lane * Index{sizeof(T)});
        }
        return Vector::load_aligned(elements);
    }
}

// Row-major input, in squares of lanes x lanes. Returns how many rows it has handled.
template <class T>
Index pack_transposing(const DensePart& part, const StoredRows& rows, SpacedColumn* columns,
                       Prefetcher& shared_prefetcher) {
    Prefetcher prefetcher = shared_prefetcher;
    const Index width = part.columns;
    Index row = 0;
    for (; row + lanes <= rows.count; row += lanes) {
        const char* sources[lanes];
        for (Index lane = 0; lane < lanes; ++lane) {
            sources[lane] = part.data + rows.positions[row + lane] * part.row_stride;
        }
        for (Index next = 0; next < width; next += lanes) {
            // The last square overlaps the one before, rather than read past the row.
            const Index column = std::min(next, width - lanes);
            Vector square[lanes];
            for (Index lane = 0; lane < lanes; ++lane) {
                square[lane] = read_vector<T>(sources[lane] + column * sizeof(T));
            }
            xsimd::transpose(square, square + lanes);
            for (Index lane = 0; lane < lanes; ++lane)
                columns[column + lane].store(row, square[lane]);
            for (Index line = 0; line < (lanes * lanes + 15) / 16; ++line) prefetcher.advance();
        }
    }
    shared_prefetcher = prefetcher;
    return row;
}

// Column-major input. Returns how many rows it has handled.
template <class T>
Index pack_copying(const DensePart& part, const StoredRows& rows, SpacedColumn* columns,
                   Prefetcher& shared_prefetcher) {
    constexpr Index stride = 16;
    Prefetcher prefetcher = shared_prefetcher;
    const Index count = rows.count / stride * stride;
    for (Index column = 0; column < part.columns; ++column) {
        const char* source =
            part.data + column * part.column_stride + rows.positions[0] * sizeof(T);
        for (Index first = 0; first < count; first += stride) {
            prefetcher.advance();
            for (Index row = first; row < first + stride; row += lanes) {
                columns[column].store(row, read_vector<T>(source + row * sizeof(T)));
            }
        }
    }
    shared_prefetcher = prefetcher;
    return count;
}

template <class T>
void pack_as(const DensePart& part, const StoredRows& rows, SpacedColumn* columns,
             Prefetcher& prefetcher) {
    constexpr Index size = sizeof(T);
    Index done = 0;
    if (part.row_stride == size && rows.consecutive) {
        done = pack_copying<T>(part, rows, columns, prefetcher);
    } else if (part.column_stride == size && part.columns >= lanes) {
        done = pack_transposing<T>(part, rows, columns, prefetcher);
    }
    if (done == block_rows) return;
    const Index row_stride = part.row_stride;
    for (Index column = 0; column < part.columns; ++column) {
        const char* source = part.data + column * part.column_stride;
        double* target = columns[column].values;
        if (row_stride == 0) {
            std::fill(target + done, target + rows.count, read_element<T>(source));
        } else {
            for (Index row = done; row < rows.count; ++row) {
                target[row] = read_element<T>(source + rows.positions[row] * row_stride);
            }
        }
        std::fill(target + rows.count, target + block_rows, 0.0);
    }
}

inline void pack(const DensePart& part, const StoredRows& rows, SpacedColumn* columns,
                 Prefetcher& prefetcher) {
    switch (part.element) {
        case Element::float64:
            return pack_as<double>(part, rows, columns, prefetcher);
        case Element::float32:
            return pack_as<float>(part, rows, columns, prefetcher);
        case Element::int8:
            return pack_as<std::int8_t>(part, rows, columns, prefetcher);
        case Element::int16:
            return pack_as<std::int16_t>(part, rows, columns, prefetcher);
        case Element::int32:
            return pack_as<std::int32_t>(part, rows, columns, prefetcher);
        case Element::int64:
            return pack_as<std::int64_t>(part, rows, columns, prefetcher);
        case Element::uint8:
            return pack_as<std::uint8_t>(part, rows, columns, prefetcher);
        case Element::uint16:
            return pack_as<std::uint16_t>(part, rows, columns, prefetcher);
        case Element::uint32:
            return pack_as<std::uint32_t>(part, rows, columns, prefetcher);
        case Element::uint64:
            return pack_as<std::uint64_t>(part, rows, columns, prefetcher);
    }
}

}  // namespace glmfast::GLMFAST_ISA
