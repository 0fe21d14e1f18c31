// Views of the caller's memory. Nothing here owns data.
#pragma once

#include <cstdint>
#include <cstring>
#include <vector>

namespace glmfast {

using Index = std::int64_t;

enum class Element { float64, float32, int8, int16, int32, int64, uint8, uint16, uint32, uint64 };

// Strides are in bytes, and may be zero, negative or unaligned.
struct DensePart {
    const char* data;
    Element element;
    Index element_size;
    Index columns;
    Index row_stride;
    Index column_stride;
};

// A cubic in each piece between two rising breaks. A piece has four columns, the Bernstein
// polynomials of x's place in it, and a value beyond the breaks belongs to the nearest piece.
struct SplinePart {
    const double* x = nullptr;
    const double* breaks = nullptr;
    Index n_pieces = 0;
};

// A row holds its value (1 if there are none) in the column of its code; code -1 holds nothing.
// With a spline, each code has all the columns of that, and null codes stand for zeros.
struct CodedPart {
    const void* codes;
    const double* values;
    Index width;
    Index code_size = 4;  // bytes of a signed integer: 1, 2 or 4
    SplinePart spline = {};
};

// Compressed rows, each with strictly rising columns.
struct SparsePart {
    const Index* row_starts = nullptr;
    const std::int32_t* columns = nullptr;
    const double* values = nullptr;
    Index width = 0;
    Index entries_per_row = 0;
};

// The columns that a predictor uses: the first dense ones, and any of the others or none.
struct Reach {
    Index dense;
    bool indexed;
};

// The columns stand in this order: dense, derived, then coded or sparse ("indexed").
struct Design {
    std::vector<DensePart> dense;
    std::vector<CodedPart> coded;
    SparsePart sparse;

    // Derived column k is the product of the other columns with row k of this matrix.
    const double* derived = nullptr;
    Index n_derived = 0;

    // Row i is stored at selection[i], or at first_row + i if there is no selection.
    const Index* selection = nullptr;
    Index first_row = 0;
    Index n_rows = 0;

    // A frame hands over a row-major matrix column by column; joined up again it reads faster.
    void add_dense(const DensePart& part) {
        if (!dense.empty()) {
            DensePart& last = dense.back();
            if (last.element == part.element && last.row_stride == part.row_stride &&
                last.column_stride == part.element_size &&
                part.column_stride == part.element_size &&
                last.data + last.columns * part.element_size == part.data) {
                last.columns += part.columns;
                return;
            }
        }
        dense.push_back(part);
    }

    Index stored_row(Index row) const { return selection ? selection[row] : first_row + row; }

    Index dense_width() const {
        Index width = n_derived;
        for (const DensePart& part : dense) width += part.columns;
        return width;
    }

    bool starts_with_ones() const {
        if (dense.empty() || dense[0].element != Element::float64 || dense[0].row_stride != 0) {
            return false;
        }
        double value = 0;
        if (dense[0].columns > 0 && n_rows > 0) std::memcpy(&value, dense[0].data, sizeof(value));
        return value == 1;
    }

    Index indexed_width() const {
        Index width = sparse.width;
        for (const CodedPart& part : coded) width += part.width;
        return width;
    }

    Index width() const { return dense_width() + indexed_width(); }
};

}  // namespace glmfast
