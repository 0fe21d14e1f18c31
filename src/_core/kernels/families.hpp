// Each family turns a response and a Mean into the row's terms, for a weight of one.
#pragma once

#include "links.hpp"

namespace glmfast::GLMFAST_ISA {

struct UnitTerms {
    Vector score;     // (y - mu) mu' / V: minus half the deviance's derivative by eta
    Vector expected;  // mu'^2 / V
    Vector observed;  // minus the score's derivative by eta
    Vector deviance;
    Vector pearson;  // (y - mu)^2 / V
    Flags on_edge;   // the deviance falls for as long as the mean moves toward the range's end
};

// numerator / denominator, where 0 / 0 is 0: an exact fit whose variance has underflowed.
GLMFAST_INLINE Vector ratio_or_zero(Vector numerator, Vector denominator) {
    return select(numerator == 0.0, numerator, numerator / denominator);
}

// `variance_slope` is the derivative of log V by eta.
GLMFAST_INLINE Vector observed_information(Vector score, Vector expected, const Mean& mean,
                                           Vector variance_slope) {
    return expected + score * (variance_slope - mean.curvature);
}

// x log x, which is 0 at 0.
GLMFAST_INLINE Vector entropy_term(Vector x) {
    return x * logarithm(select(x == 0.0, Vector(1.0), x));
}

struct GaussianFamily {
    GLMFAST_INLINE UnitTerms operator()(Vector y, const Mean& mean) const {
        const Vector residual = y - mean.value;
        const Vector score = residual * mean.slope;
        const Vector expected = mean.slope * mean.slope;
        const Vector square = residual * residual;
        return {score,  expected, observed_information(score, expected, mean, 0.0),
                square, square,   Flags(false)};
    }
};

struct BinomialFamily {
    GLMFAST_INLINE UnitTerms operator()(Vector y, const Mean& mean) const {
        const Vector failure = 1.0 - y;
        const Flags on_edge = y * failure == 0.0;
        const Vector up = y * mean.slope_over_value;
        const Vector down = failure * mean.slope_over_complement;
        const Vector observed = up * (mean.slope_over_value - mean.curvature) +
                                down * (mean.slope_over_complement + mean.curvature);
        Vector log_ratio = y * mean.log_value + failure * mean.log_complement;
        if (!all(on_edge)) log_ratio -= entropy_term(y) + entropy_term(failure);
        const Vector residual = y * mean.complement - failure * mean.value;
        return {up - down,
                mean.slope_over_value * mean.slope_over_complement,
                observed,
                -2.0 * log_ratio,
                ratio_or_zero(residual * residual, mean.value * mean.complement),
                on_edge};
    }
};

struct PoissonFamily {
    GLMFAST_INLINE UnitTerms operator()(Vector y, const Mean& mean) const {
        const Vector residual = y - mean.value;
        const Vector score = residual * mean.slope_over_value;
        const Vector expected = mean.slope * mean.slope_over_value;
        // Written in y / mu alone, so that its rounding cancels even for counts near 1e9.
        const Vector ratio = ratio_or_zero(y, mean.value);
        Vector half = mean.value * (entropy_term(ratio) - (ratio - 1.0));
        const Flags underflow = ratio > 1e290;
        if (any(underflow))
            half = select(underflow, y * (general_logarithm(y) - mean.log_value - 1.0), half);
        return {score,
                expected,
                observed_information(score, expected, mean, mean.slope_over_value),
                2.0 * half,
                residual * (ratio - 1.0),
                y == 0.0};
    }
};

struct GammaFamily {
    GLMFAST_INLINE UnitTerms operator()(Vector y, const Mean& mean) const {
        const Vector ratio = y / mean.value;
        const Vector excess = ratio - 1.0;
        const Vector rate = mean.slope_over_value;
        // Expanded, because expected + score * ... would cancel where y is far below mu.
        const Vector observed = rate * (ratio * rate + excess * (rate - mean.curvature));
        return {excess * rate,   rate * rate, observed, 2.0 * (excess - logarithm(ratio)),
                excess * excess, Flags(false)};
    }
};

// V = mu^power, for any power but 1 and 2: Tweedie, and the inverse Gaussian at 3.
struct PowerFamily {
    double power;

    GLMFAST_INLINE UnitTerms operator()(Vector y, const Mean& mean) const {
        const Vector ratio = ratio_or_zero(y, mean.value);
        const Vector excess = ratio - 1.0;
        const Vector rate = mean.slope_over_value;
        Vector size, half;  // mu^2 / V, and half the deviance in units of it
        if (power == 3.0) {
            size = 1.0 / mean.value;
            half = 0.5 * excess * excess / ratio;
        } else {
            size = exponential((2.0 - power) * mean.log_value);
            const Vector growth = exponential_m1((2.0 - power) * logarithm(ratio));
            half = (growth * (1.0 / (2.0 - power)) - excess) * (1.0 / (1.0 - power));
        }
        const Vector score = excess * size * rate;
        const Vector expected = size * rate * rate;
        return {score,
                expected,
                observed_information(score, expected, mean, power * rate),
                2.0 * size * half,
                size * excess * excess,
                y == 0.0};
    }
};

// V = mu + alpha mu^2, for positive alpha.
struct NegativeBinomialFamily {
    double alpha;

    GLMFAST_INLINE UnitTerms operator()(Vector y, const Mean& mean) const {
        const Vector residual = y - mean.value;
        const Vector shrinkage = 1.0 / (1.0 + alpha * mean.value);
        const Vector rate = mean.slope_over_value;
        const Vector score = residual * shrinkage * rate;
        const Vector expected = mean.slope * shrinkage * rate;
        // Both logarithms are of ratios that are near 1 for a good fit, or for a small alpha.
        const Vector excess = ratio_or_zero(y, mean.value) - 1.0;
        const Vector inflation = 1.0 + alpha * y;
        const Vector deflation = 1.0 / inflation;
        const Vector first =
            log_of(ratio_or_zero(y, mean.value * shrinkage) * deflation, excess * deflation);
        const Vector second = log_of(inflation * shrinkage, alpha * residual * shrinkage);
        return {score,
                expected,
                observed_information(score, expected, mean, rate * (2.0 - shrinkage)),
                2.0 * (times_or_zero(y, first) - second * (1.0 / alpha)),
                residual * excess * shrinkage,
                y == 0.0};
    }

  private:
    // log(ratio), using ratio - 1 for the digits that a ratio near 1 has lost.
    static GLMFAST_INLINE Vector log_of(Vector ratio, Vector excess) {
        return logarithm(ratio) + select(abs(excess) < 0.01, excess - (ratio - 1.0), Vector(0.0));
    }
};

}  // namespace glmfast::GLMFAST_ISA
