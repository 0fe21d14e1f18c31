// Each link turns the linear predictor into a Mean. The compiler drops what a family leaves unread.
#pragma once

#include "functions.hpp"

namespace glmfast::GLMFAST_ISA {

// mu, 1 - mu and their logarithms are kept apart, each computed from eta, so that none loses its
// digits in a tail. Primes are derivatives by eta.
struct Mean {
    Vector value;
    Vector complement;
    Vector log_value;
    Vector log_complement;
    Vector slope;                  // mu'
    Vector slope_over_value;       // mu' / mu
    Vector slope_over_complement;  // mu' / (1 - mu)
    Vector curvature;              // mu'' / mu'
};

// For links whose mean is not tied to (0, 1).
GLMFAST_INLINE Mean unbounded_mean(Vector value, Vector slope, Vector slope_over_value,
                                   Vector curvature) {
    const Vector complement = 1.0 - value;
    return {value, complement,       logarithm(value),   logarithm_1p(-value),
            slope, slope_over_value, slope / complement, curvature};
}

// The link whose mean at eta is one minus the given mean at -eta.
GLMFAST_INLINE Mean mirrored(const Mean& mean) {
    return {mean.complement,       mean.value,     mean.log_complement,
            mean.log_value,        mean.slope,     mean.slope_over_complement,
            mean.slope_over_value, -mean.curvature};
}

// For a link symmetric about zero, from its mean at -|eta|.
GLMFAST_INLINE Mean from_lower_tail(Vector eta, const Mean& lower) {
    const Flags below = eta < 0.0;
    const Mean upper = mirrored(lower);
    return {select(below, lower.value, upper.value),
            select(below, lower.complement, upper.complement),
            select(below, lower.log_value, upper.log_value),
            select(below, lower.log_complement, upper.log_complement),
            lower.slope,
            select(below, lower.slope_over_value, upper.slope_over_value),
            select(below, lower.slope_over_complement, upper.slope_over_complement),
            select(below, lower.curvature, upper.curvature)};
}

struct IdentityLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const {
        return unbounded_mean(eta, 1.0, 1.0 / eta, 0.0);
    }
};

struct InverseLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const {
        const Vector value = 1.0 / eta;
        return unbounded_mean(value, -value * value, -value, -2.0 * value);
    }
};

// eta = mu^power, for positive eta.
struct PowerLink {
    double power;

    GLMFAST_INLINE Mean operator()(Vector eta) const {
        const Vector value = power == 0.5    ? eta * eta
                             : power == -2.0 ? 1.0 / sqrt(eta)
                                             : exponential(logarithm(eta) / power);
        const Vector slope_over_value = 1.0 / (power * eta);
        return unbounded_mean(value, value * slope_over_value, slope_over_value,
                              (1.0 - power) * slope_over_value);
    }
};

// mu = exp(sign * eta).
template <int sign>
struct ExponentialLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const {
        const Vector direction(static_cast<double>(sign));
        const Vector log_value = direction * eta;
        const Vector value = exponential(log_value);
        const Vector complement = -exponential_m1(log_value);
        const Vector log_complement =
            select(value < 0.5, logarithm_1p(-value), logarithm(complement));
        const Vector slope = direction * value;
        return {value, complement, log_value,          log_complement,
                slope, direction,  slope / complement, direction};
    }
};
using LogLink = ExponentialLink<1>;
using NegativeLogLink = ExponentialLink<-1>;

struct LogitLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const {
        const Vector log_odds = -abs(eta);
        const Vector odds = exponential(log_odds);
        const Vector complement = 1.0 / (1.0 + odds);
        const Vector value = odds * complement;
        const Vector log_complement = -logarithm_1p(odds);
        return from_lower_tail(eta, {value, complement, log_odds + log_complement, log_complement,
                                     value * complement, complement, value, complement - value});
    }
};

struct ProbitLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const {
        constexpr double density_at_zero = 0.3989422804014327;
        const Vector distance = abs(eta);
        const Vector exponent = -0.5 * eta * eta;
        const Vector density = density_at_zero * exponential(exponent);
        const Vector ratio = mills_ratio(distance);
        const Vector value = density * ratio;
        const Vector complement = 1.0 - value;
        return from_lower_tail(
            eta, {value, complement, exponent + logarithm(density_at_zero * ratio),
                  logarithm_1p(-value), density, 1.0 / ratio, density / complement, distance});
    }
};

struct CauchitLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const {
        constexpr double pi = 3.141592653589793;
        const Vector distance = abs(eta);
        const Vector value = atan(1.0 / distance) / pi;
        const Vector complement = 1.0 - value;
        const Vector decay = 1.0 / fma(eta, eta, Vector(1.0));
        const Vector slope = decay / pi;
        return from_lower_tail(
            eta, {value, complement, logarithm(value), logarithm_1p(-value), slope, slope / value,
                  slope / complement, 2.0 * distance * decay});
    }
};

struct CLogLogLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const {
        // Beyond ±700 the hazard leaves the range of a double, and the mean is 0 or 1 anyway.
        const Vector bounded = clip(eta, Vector(-700.0), Vector(700.0));
        const Vector hazard = exponential(bounded);
        const Vector complement = exponential(-hazard);
        const Vector value = -exponential_m1(-hazard);
        const Vector slope = hazard * complement;
        const Vector log_value = select(complement < 0.5, logarithm_1p(-complement),
                                        logarithm(value) + min(eta - bounded, Vector(0.0)));
        return {value, complement, log_value, -hazard, slope, slope / value, hazard, 1.0 - hazard};
    }
};

struct LogLogLink {
    GLMFAST_INLINE Mean operator()(Vector eta) const { return mirrored(CLogLogLink{}(-eta)); }
};

}  // namespace glmfast::GLMFAST_ISA
