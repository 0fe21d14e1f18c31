#include "joint_terms.hpp"

#include "links.hpp"

namespace glmfast::GLMFAST_ISA {
namespace {

// A predictor for each class but the baseline. The scores hold the chances until the end.
void evaluate_multinomial(const JointModel& model, Index start, Index count, bool with_information,
                          JointTerms& terms) {
    const Index n_predictors = model.n_predictors;
    for (Index row = 0; row < block_rows; row += lanes) {
        Vector largest(0.0);
        for (const Column& eta : terms.eta) largest = max(largest, eta.load(row));
        const bool may_overflow = !all(largest < 500.0);
        largest = select(largest < 500.0, Vector(0.0), largest);
        Vector total = may_overflow ? exponential(-largest) : Vector(1.0);
        for (Index k = 0; k < n_predictors; ++k) {
            const Vector odds = exponential(terms.eta[k].load(row) - largest);
            terms.scores[k].store(row, odds);
            total += odds;
        }
        const Vector share = 1.0 / total, weight = terms.weight.load(row);
        terms.log_likelihood.store(row, -(logarithm(total) + largest));
        for (Index a = 0, pair = 0; a < n_predictors; ++a) {
            const Vector chance = terms.scores[a].load(row) * share;
            terms.scores[a].store(row, chance);
            for (Index b = 0; with_information && b <= a; ++b, ++pair) {
                const Vector rest = (a == b ? 1.0 : 0.0) - terms.scores[b].load(row);
                terms.information[pair].store(row, times_or_zero(weight, chance * rest));
            }
        }
    }
    const bool labels = model.response_width == 1;
    Column observed;
    observed.fill(labels ? model.response : nullptr, start, count, 0.0);
    for (Index k = 0; k < n_predictors; ++k) {
        const Index own = k + (k >= model.baseline);
        for (Index row = 0; !labels && row < count; ++row) {
            observed[row] = model.response[(start + row) * model.response_width + own];
        }
        for (Index row = 0; row < block_rows; row += lanes) {
            Vector share = observed.load(row);
            if (labels) share = select(share == static_cast<double>(own), Vector(1.0), Vector(0.0));
            const Vector residual = share - terms.scores[k].load(row);
            terms.scores[k].store(row, times_or_zero(terms.weight.load(row), residual));
            terms.log_likelihood.store(
                row, fma(share, terms.eta[k].load(row), terms.log_likelihood.load(row)));
        }
    }
    for (Index row = 0; row < block_rows; row += lanes) {
        terms.log_likelihood.store(
            row, times_or_zero(terms.weight.load(row), terms.log_likelihood.load(row)));
    }
}

// The predictors of a count model.
enum { log_mean, zero_logit, log_alpha };

// Of one vector of rows, for a weight of one.
template <int count>
struct CountTerms {
    Vector log_likelihood = 0.0;
    Vector scores[count];
    Vector information[count][count];  // the lower triangle

    CountTerms() {
        for (int a = 0; a < count; ++a) {
            scores[a] = 0.0;
            for (int b = 0; b <= a; ++b) information[a][b] = 0.0;
        }
    }
};

// Poisson, or with three predictors negative binomial; without what depends on the count alone.
template <int count>
GLMFAST_INLINE CountTerms<count> count_terms(Vector y, Vector eta, Vector mean, double size) {
    CountTerms<count> terms;
    if constexpr (count == 2) {
        terms.log_likelihood = y * eta - mean;
        terms.scores[log_mean] = y - mean;
        terms.information[log_mean][log_mean] = mean;
    } else {
        const Vector stretch = logarithm_1p(mean / size), reciprocal = 1.0 / (size + mean);
        const Vector rest = size * reciprocal, share = mean * reciprocal;
        const Vector weight = (y + size) * share * rest;
        terms.log_likelihood = y * eta - (y + size) * stretch;
        terms.scores[log_mean] = (y - mean) * rest;
        terms.scores[log_alpha] = size * stretch - (y + size) * share;
        terms.information[log_mean][log_mean] = weight;
        terms.information[log_alpha][log_mean] = terms.scores[log_mean] * share;
        terms.information[log_alpha][log_alpha] = weight + size * (stretch - 2.0 * share);
    }
    return terms;
}

// A row is an excess zero with the zero part's chance, and otherwise a count.
template <int count>
GLMFAST_INLINE CountTerms<count> zero_inflated(Vector y, Vector eta, Vector logit, double size) {
    CountTerms<count> own = count_terms<count>(y, eta, exponential(eta), size), terms;
    const Flags zero = y == 0.0;
    const Vector log_odds = select(zero, own.log_likelihood - logit, Vector(0.0));
    const Mean inflation = LogitLink{}(logit), origin = LogitLink{}(log_odds);
    // The chances, given the row's response, that it came from the count part and that it did not.
    const Vector counted = select(zero, origin.value, Vector(1.0));
    const Vector excess = select(zero, origin.complement, Vector(0.0));
    const Vector either = select(log_odds > 0.0, own.log_likelihood - origin.log_value,
                                 logit - origin.log_complement);
    terms.log_likelihood = select(zero, either, own.log_likelihood) + inflation.log_complement;
    own.scores[zero_logit] = -1.0;
    for (int a = 0; a < count; ++a) {
        terms.scores[a] = counted * own.scores[a];
        for (int b = 0; b <= a; ++b) {
            terms.information[a][b] =
                counted * own.information[a][b] - terms.scores[a] * excess * own.scores[b];
        }
    }
    terms.scores[zero_logit] = excess * inflation.complement - counted * inflation.value;
    terms.information[zero_logit][zero_logit] += inflation.slope;
    return terms;
}

// A row is positive with the zero part's chance, and then a count that cannot be zero.
template <int count>
GLMFAST_INLINE CountTerms<count> hurdle(Vector y, Vector eta, Vector logit, double size) {
    const Flags positive = y > 0.0;
    const auto of_positives = [&](Vector value) { return select(positive, value, Vector(0.0)); };
    const Vector mean = exponential(of_positives(eta));
    const CountTerms<count> own = count_terms<count>(y, eta, mean, size);
    const CountTerms<count> zero = count_terms<count>(0.0, 0.0, mean, size);
    const Vector odds = 1.0 / exponential_m1(-zero.log_likelihood);
    const Mean crossing = LogitLink{}(logit);
    CountTerms<count> terms;
    terms.log_likelihood =
        select(positive, crossing.log_value + own.log_likelihood + logarithm_1p(odds),
               crossing.log_complement);
    for (int a = 0; a < count; ++a) {
        terms.scores[a] = of_positives(own.scores[a] + odds * zero.scores[a]);
        for (int b = 0; b <= a; ++b) {
            const Vector truncation = (odds * zero.scores[a]) * ((1.0 + odds) * zero.scores[b]);
            terms.information[a][b] =
                of_positives(own.information[a][b] + odds * zero.information[a][b] - truncation);
        }
    }
    terms.scores[zero_logit] = select(positive, crossing.complement, -crossing.value);
    terms.information[zero_logit][zero_logit] = crossing.slope;
    return terms;
}

// The zero part's logit under another link, with two derivatives by that link's predictor.
struct Logit {
    Vector value, slope, bend;
};

Logit logit_under(Link link, Vector eta) {
    // Beyond this a chance is within 1e-170 of its limit, and the derivatives would lose all
    // digits.
    const Vector most = link == Link::probit ? 30.0 : link == Link::cloglog ? 6.0 : 400.0;
    const Vector least = link == Link::probit ? -30.0 : link == Link::loglog ? -6.0 : -400.0;
    const Vector inner = min(max(eta, least), most);
    const Mean mean = link == Link::probit    ? ProbitLink{}(inner)
                      : link == Link::cloglog ? CLogLogLink{}(inner)
                                              : LogLogLink{}(inner);
    const Vector up = mean.slope_over_value, down = mean.slope_over_complement;
    const Vector bend = (up + down) * (mean.curvature - up + down);
    return {mean.log_value - mean.log_complement + (eta - inner) * (up + down), up + down,
            select(eta == inner, bend, Vector(0.0))};
}

template <int count>
GLMFAST_INLINE void by_chain_rule(const Logit& logit, CountTerms<count>& terms) {
    for (int k = 0; k < count; ++k) {
        terms.information[std::max<int>(k, zero_logit)][std::min<int>(k, zero_logit)] *=
            logit.slope;
    }
    Vector& own = terms.information[zero_logit][zero_logit];
    own = own * logit.slope - terms.scores[zero_logit] * logit.bend;
    terms.scores[zero_logit] *= logit.slope;
}

template <int count, Likelihood likelihood>
void evaluate_counts(const JointModel& model, Index start, Index n_rows, JointTerms& terms) {
    Column response, of_count[3];
    response.fill(model.response, start, n_rows, 0.0);
    for (int k = 0; k < (count == 2 ? 1 : 3); ++k) {
        for (Index row = 0; row < block_rows; ++row) {
            of_count[k][row] =
                row < n_rows ? model.of_counts[3 * model.places[start + row] + k] : 0;
        }
    }
    for (Index row = 0; row < block_rows; row += lanes) {
        const Vector y = response.load(row), weight = terms.weight.load(row);
        const Vector eta = terms.eta[log_mean].load(row), zero = terms.eta[zero_logit].load(row);
        const bool is_logit = model.zero_link == Link::logit;
        const Logit logit = is_logit ? Logit{zero, 1.0, 0.0} : logit_under(model.zero_link, zero);
        CountTerms<count> unit = likelihood == Likelihood::hurdle
                                     ? hurdle<count>(y, eta, logit.value, model.size)
                                     : zero_inflated<count>(y, eta, logit.value, model.size);
        if (!is_logit) by_chain_rule(logit, unit);
        unit.log_likelihood += of_count[0].load(row);
        if constexpr (count == 3) {
            unit.scores[log_alpha] += of_count[1].load(row);
            unit.information[log_alpha][log_alpha] -= of_count[2].load(row);
        }
        terms.log_likelihood.store(row, times_or_zero(weight, unit.log_likelihood));
        for (int a = 0, pair = 0; a < count; ++a) {
            terms.scores[a].store(row, times_or_zero(weight, unit.scores[a]));
            for (int b = 0; b <= a; ++b, ++pair) {
                terms.information[pair].store(row, times_or_zero(weight, unit.information[a][b]));
            }
        }
    }
}

template <Likelihood likelihood>
void evaluate_counts(const JointModel& model, Index start, Index n_rows, JointTerms& terms) {
    if (model.n_predictors == 2) return evaluate_counts<2, likelihood>(model, start, n_rows, terms);
    evaluate_counts<3, likelihood>(model, start, n_rows, terms);
}

}  // namespace

void evaluate_joint_terms(const JointModel& model, Index start, Index count, bool with_information,
                          JointTerms& terms) {
    switch (model.likelihood) {
        case Likelihood::multinomial:
            return evaluate_multinomial(model, start, count, with_information, terms);
        case Likelihood::zero_inflated:
            return evaluate_counts<Likelihood::zero_inflated>(model, start, count, terms);
        case Likelihood::hurdle:
            return evaluate_counts<Likelihood::hurdle>(model, start, count, terms);
    }
}

}  // namespace glmfast::GLMFAST_ISA
