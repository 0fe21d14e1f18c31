// Fetches the next block from memory a line at a time, while the present one is being worked on.
#pragma once

#include <cstdlib>

#include "simd.hpp"

namespace glmfast::GLMFAST_ISA {

// Small enough for a loop to copy into registers, and to write back when it is done.
struct Prefetcher {
    const char* const* next = nullptr;
    const char* const* end = nullptr;

    GLMFAST_INLINE void advance() {
        if (next == end) return;
#ifdef _MSC_VER
        _mm_prefetch(*next++, _MM_HINT_T1);
#else
        __builtin_prefetch(*next++, 0, 2);
#endif
    }
};

// The cache lines that some rows will need.
class PrefetchPlan {
  public:
    void clear() { size_ = 0; }

    void add(const void* start, Index bytes) {
        const Index count = (bytes + line - 1) / line;
        if (size_ + count > capacity) return;
        for (Index i = 0; i < count; ++i)
            lines_[size_ + i] = static_cast<const char*>(start) + i * line;
        size_ += count;
    }

    // `count` stored rows from `first`. Layouts with gaps are left to the processor.
    void add(const DensePart& part, Index first, Index count) {
        const char* start = part.data + first * part.row_stride;
        const Index row_bytes = part.columns * part.element_size;
        if (part.row_stride == part.element_size) {
            for (Index column = 0; column < part.columns; ++column) {
                add(start + column * part.column_stride, count * part.element_size);
            }
        } else if (part.row_stride == row_bytes && part.column_stride > 0) {
            add(start, count * row_bytes);
        } else if (part.column_stride == part.element_size && part.row_stride != 0) {
            for (Index row = 0; row < count; ++row) add(start + row * part.row_stride, row_bytes);
        }
    }

    Prefetcher start() const { return {lines_, lines_ + size_}; }

  private:
    static constexpr Index line = 64;
    // More would push the present block out of a second-level cache.
    static constexpr Index capacity = 3072;

    const char* lines_[capacity];
    Index size_ = 0;
};

}  // namespace glmfast::GLMFAST_ISA
