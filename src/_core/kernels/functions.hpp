// Elementary functions on vectors.
#pragma once

#include "simd.hpp"

namespace glmfast::GLMFAST_ISA {

// Estrin's scheme: its short dependency chains let the processor overlap the multiplications.
// The coefficients rise in degree.
template <int count, int first = 0, std::size_t size>
GLMFAST_INLINE Vector polynomial(const double (&coefficients)[size], Vector x) {
    if constexpr (count == 1) {
        return Vector(coefficients[first]);
    } else {
        constexpr int half = count > 16 ? 16 : count > 8 ? 8 : count > 4 ? 4 : count > 2 ? 2 : 1;
        Vector power = x;
        for (int degree = 1; degree < half; degree *= 2) power *= power;
        return fma(polynomial<count - half, first + half>(coefficients, x), power,
                   polynomial<half, first>(coefficients, x));
    }
}

GLMFAST_OUTLINE Vector general_exponential(Vector x) { return exp(x); }
GLMFAST_OUTLINE Vector general_logarithm(Vector x) { return log(x); }
GLMFAST_OUTLINE Vector general_logarithm_1p(Vector x) { return log1p(x); }
GLMFAST_OUTLINE Vector exponential_m1(Vector x) { return expm1(x); }

// The next three are short paths for ordinary arguments, good to about two units in the last place.
// xsimd's versions, which handle the rest, spend most of their time on long dependency chains.

constexpr double log2_high = 6.93147180369123816490e-01, log2_low = 1.90821492927058770002e-10;

GLMFAST_INLINE auto bits_of(Vector x) { return xsimd::bitwise_cast<std::uint64_t>(x); }

// 2^k * exp(r), with a Taylor series in |r| <= log(2) / 2.
GLMFAST_INLINE Vector exponential(Vector x) {
    if (!all(abs(x) < 700.0)) return general_exponential(x);
    static constexpr double series[] = {
        1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
        1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    const Vector rounder(0x1.8p52);  // adding it leaves the nearest integer in the low bits
    const Vector shifted = fma(x, Vector(1.4426950408889634), rounder);
    const Vector k = shifted - rounder;
    const Vector r = fnma(k, Vector(log2_low), fnma(k, Vector(log2_high), x));
    const Vector near_one = 1.0 + fma(r * r, polynomial<12>(series, r), r);
    return xsimd::bitwise_cast<double>(bits_of(near_one) + (bits_of(shifted) << 52));
}

// k log 2 + log(1 + f), with 1 + f between sqrt(1/2) and sqrt(2), by the series of atanh.
GLMFAST_INLINE Vector ordinary_logarithm(Vector x) {
    static constexpr double series[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                        2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
    const auto root_half = bits_of(Vector(0.7071067811865476));
    const auto moved = bits_of(x) + (bits_of(Vector(1.0)) - root_half);
    const Vector k =
        xsimd::bitwise_cast<double>((moved >> 52) | bits_of(Vector(0x1p52))) - (0x1p52 + 1023);
    const Vector f = xsimd::bitwise_cast<double>(((moved << 12) >> 12) + root_half) - 1.0;
    const Vector s = f / (2.0 + f), square = s * s;
    const Vector fraction = fnma(s, fnma(square, polynomial<10>(series, square), f), f);
    return fma(k, Vector(log2_high), fma(k, Vector(log2_low), fraction));
}

GLMFAST_INLINE Vector logarithm(Vector x) {
    return all((x > 1e-300) & (x < 1e300)) ? ordinary_logarithm(x) : general_logarithm(x);
}

GLMFAST_INLINE Vector logarithm_1p(Vector x) {
    if (!all((x > -1.0) & (x < 1e300))) return general_logarithm_1p(x);
    const Vector sum = 1.0 + x;
    return ordinary_logarithm(sum) + (x - (sum - 1.0)) / sum;
}

// Mills' ratio Phi(-x) / phi(x) for x >= 0, with a relative error near 1e-15 however large x is.
// xsimd's erfc loses half its digits in the tail. This is the degree-23 Chebyshev interpolant of
// (x + 5) * ratio in t = (x - 5) / (x + 5).
GLMFAST_INLINE Vector mills_ratio(Vector x) {
    static constexpr double coefficients[] = {
        1.9280810471531575,      -1.66786659518896,       1.2415470615738775,
        -0.7859110755465564,     0.4136447157321585,      -0.17325473408686237,
        0.05212550242204108,     -0.007503282824110726,   -0.001999962068763271,
        0.0013658591836822514,   -0.00014883252059344195, -0.00012473575030704642,
        4.1812674011026156e-05,  9.975019887056722e-06,   -6.940506858753588e-06,
        -8.364769829555506e-07,  1.0865133209531299e-06,  9.714014063729512e-08,
        -1.6895078588786814e-07, -1.7716963082651302e-08, 2.3233082810126316e-08,
        3.314020668482012e-09,   -1.9658975117262993e-09, -3.5573872689803867e-10};
    const Vector reciprocal = 1.0 / (x + 5.0);
    return polynomial<24>(coefficients, (x - 5.0) * reciprocal) * reciprocal;
}

// factor * value, where a zero factor silences even an infinite value.
GLMFAST_INLINE Vector times_or_zero(Vector factor, Vector value) {
    return select(factor == 0.0, Vector(0.0), factor * value);
}

}  // namespace glmfast::GLMFAST_ISA
