// How far the levels of some factors depend on each other.
#pragma once

#include <cstdint>
#include <vector>

#include "design.hpp"

namespace glmfast {

struct Coding {
    const std::int32_t* codes;
    Index n_levels;
};

// For the levels of both factors, one after the other: the first level that rows connect it with.
void connect_levels(Coding first, Coding second, Index n_rows, std::int32_t* components);

// The arithmetic of `count_dependencies` is modulo this prime, and so exact.
constexpr std::int64_t prime_modulus = 2147483647;

// The number of levels less the rank of their indicators, or -1 if that takes more than `budget`
// operations. `null_vector` gets random values for the levels that add up to zero in every row.
Index count_dependencies(const std::vector<Coding>&, Index n_rows, Index budget,
                         std::int32_t* null_vector);

}  // namespace glmfast
