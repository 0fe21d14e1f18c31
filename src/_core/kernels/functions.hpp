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

GLMFAST_INLINE Vector exponential(Vector x) { return exp(x); }
GLMFAST_INLINE Vector logarithm(Vector x) { return log(x); }
GLMFAST_INLINE Vector logarithm_1p(Vector x) { return log1p(x); }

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
