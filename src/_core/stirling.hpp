// What Stirling's formula leaves of log Γ(x): log Γ(x) − (x − ½) log x + x − ½ log 2π.
#pragma once

#include <array>
#include <cmath>

namespace glmfast {

// With its first two derivatives, for positive x.
inline std::array<double, 3> stirling_remainders(double x) {
    constexpr double series[] = {1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
                                 1.0 / 1188, -691.0 / 360360, 1.0 / 156};
    if (!(x > 0)) return {NAN, NAN, NAN};
    // Below 12 the series is too short, so Γ(x + 1) = x Γ(x) leads there.
    double far = x, product = 1, first = 0, second = 0;
    for (; far < 12; far += 1) {
        const double reciprocal = 1 / far;
        product *= far;
        first += reciprocal;
        second += reciprocal * reciprocal;
    }
    const double r = 1 / far, square = r * r;
    std::array<double, 3> found{0, 0, 0};
    for (int k = 6; k >= 0; --k) {
        const double power = 2 * k + 1;
        found[0] = found[0] * square + series[k];
        found[1] = found[1] * square - power * series[k];
        found[2] = found[2] * square + power * (power + 1) * series[k];
    }
    found = {found[0] * r, found[1] * square, found[2] * square * r};
    if (far == x) return found;
    const double log_far = std::log(far), log_x = std::log(x), own = 1 / x;
    return {found[0] + (far - 0.5) * log_far - (x - 0.5) * log_x - (far - x) - std::log(product),
            found[1] + log_far - log_x - first + (own - r) / 2,
            found[2] + second + r - own + (square - own * own) / 2};
}

}  // namespace glmfast
