// The vector type of the instruction set being compiled. Vectors always run along the rows.
#pragma once

#include <limits>
#include <vector>
#include <xsimd/xsimd.hpp>

#include "../threads.hpp"

// Forced inlining under the sanitizers takes minutes to compile.
#if !defined(NDEBUG)
#define GLMFAST_INLINE inline
#define GLMFAST_INLINE_LAMBDA
#elif defined(_MSC_VER)
#define GLMFAST_INLINE __forceinline
#define GLMFAST_INLINE_LAMBDA
#else
#define GLMFAST_INLINE inline __attribute__((always_inline))
#define GLMFAST_INLINE_LAMBDA __attribute__((always_inline))
#endif

// Out of line, and declared free of side effects so that a call with an unread result is dropped.
#ifdef _MSC_VER
#define GLMFAST_OUTLINE inline __declspec(noinline)
#else
#define GLMFAST_OUTLINE inline __attribute__((noinline, const))
#endif

namespace glmfast::GLMFAST_ISA {

using Vector = xsimd::batch<double>;
using Flags = Vector::batch_bool_type;
using Buffer = std::vector<double, xsimd::aligned_allocator<double, 64>>;

constexpr Index lanes = Vector::size;
constexpr double infinity = std::numeric_limits<double>::infinity();

// A number for each row of a block.
struct alignas(64) Column {
    double values[block_rows];

    Vector load(Index row) const { return Vector::load_aligned(values + row); }
    void store(Index row, Vector vector) { vector.store_aligned(values + row); }
    double& operator[](Index row) { return values[row]; }
    double operator[](Index row) const { return values[row]; }

    // Rows past `count` become zero. A null source stands for `otherwise` in every row.
    void fill(const double* source, Index start, Index count, double otherwise) {
        if (source) {
            std::copy_n(source + start, count, values);
        } else {
            std::fill_n(values, count, otherwise);
        }
        std::fill(values + count, values + block_rows, 0.0);
    }

    void copy_to(double* target, Index start, Index count) const {
        if (target) std::copy_n(values, count, target + start);
    }
};

// The gap keeps the same row of neighbouring columns out of the same cache set.
struct SpacedColumn : Column {
    double gap[8];
};

constexpr Index round_up(Index amount, Index unit) { return (amount + unit - 1) / unit * unit; }

}  // namespace glmfast::GLMFAST_ISA
