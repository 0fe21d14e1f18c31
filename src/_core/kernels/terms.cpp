#include "terms.hpp"

#include "families.hpp"

namespace glmfast::GLMFAST_ISA {
namespace {

struct Evaluation {
    const Request& request;
    BlockTerms& terms;
    Totals& totals;
    Prefetcher& prefetcher;
};

// `mean_at` gives the Mean of the vector of rows that starts at its argument.
template <bool with_deviance, class Family, class MeanAt>
void evaluate_rows(Family family, MeanAt mean_at, const Evaluation& evaluation) {
    BlockTerms& terms = evaluation.terms;
    const bool observed = evaluation.request.information == Information::observed;
    const double near_exact_below = evaluation.request.near_exact_below;
    Prefetcher prefetcher = evaluation.prefetcher;
    Vector near_exact_rows(0.0);
    for (Index row = 0; row < block_rows; row += lanes) {
        prefetcher.advance();
        prefetcher.advance();
        const UnitTerms unit = family(terms.response.load(row), mean_at(row));
        const Vector weight = terms.weight.load(row);
        const Vector information = times_or_zero(weight, observed ? unit.observed : unit.expected);
        terms.score.store(row, times_or_zero(weight, unit.score));
        terms.information.store(row, information);
        if constexpr (with_deviance) {
            const Vector pearson = times_or_zero(weight, unit.pearson);
            const Flags near_exact = unit.on_edge & (pearson < near_exact_below) & (weight != 0.0);
            terms.deviance.store(row, times_or_zero(weight, unit.deviance));
            terms.pearson.store(row, pearson);
            terms.near_exact.store(row, select(near_exact, information, Vector(0.0)));
            near_exact_rows += select(near_exact, Vector(1.0), Vector(0.0));
        }
    }
    evaluation.totals.near_exact_rows += reduce_add(near_exact_rows);
    evaluation.prefetcher = prefetcher;
}

// For the pairs that are fitted most: link and family inlined into one loop.
template <class Family, class Link>
void evaluate_fused(Family family, Link link, const Evaluation& evaluation) {
    const auto mean_at = [link, &eta = evaluation.terms.eta](Index row)
                             GLMFAST_INLINE_LAMBDA { return link(eta.load(row)); };
    if (evaluation.request.deviance) {
        evaluate_rows<true>(family, mean_at, evaluation);
    } else {
        evaluate_rows<false>(family, mean_at, evaluation);
    }
}

// Calls visit(link) with the model's link.
template <class Visit>
auto with_link(const Model& model, Visit visit) {
    switch (model.link) {
        case Link::log:
            return visit(LogLink{});
        case Link::logit:
            return visit(LogitLink{});
        case Link::probit:
            return visit(ProbitLink{});
        case Link::cloglog:
            return visit(CLogLogLink{});
        case Link::loglog:
            return visit(LogLogLink{});
        case Link::cauchit:
            return visit(CauchitLink{});
        case Link::inverse:
            return visit(InverseLink{});
        case Link::power:
            return visit(PowerLink{model.link_power});
        case Link::negative_log:
            return visit(NegativeLogLink{});
        case Link::identity:
            break;
    }
    return visit(IdentityLink{});
}

void store_means(const Model& model, const Column& eta, Mean* means) {
    with_link(model, [&](auto link) {
        for (Index row = 0; row < block_rows; row += lanes)
            means[row / lanes] = link(eta.load(row));
    });
}

// Every other pair meets through a buffer, so the code grows with links plus families.
template <class Family, class... FusedLinks>
void evaluate_family(Family family, const Model& model, const Evaluation& evaluation,
                     std::pair<Link, FusedLinks>... fused) {
    if (((model.link == fused.first && (evaluate_fused(family, fused.second, evaluation), true)) ||
         ...)) {
        return;
    }
    Mean means[block_rows / lanes];
    store_means(model, evaluation.terms.eta, means);
    evaluate_rows<true>(family, [&](Index row) { return means[row / lanes]; }, evaluation);
}

void evaluate_model(const Model& model, const Evaluation& evaluation) {
    const std::pair identity{Link::identity, IdentityLink{}};
    const std::pair log{Link::log, LogLink{}};
    const std::pair logit{Link::logit, LogitLink{}};
    const std::pair probit{Link::probit, ProbitLink{}};
    const std::pair cloglog{Link::cloglog, CLogLogLink{}};
    const std::pair inverse{Link::inverse, InverseLink{}};
    switch (model.variance) {
        case Variance::constant:
            return evaluate_family(GaussianFamily{}, model, evaluation, identity);
        case Variance::binomial:
            return evaluate_family(BinomialFamily{}, model, evaluation, logit, probit, cloglog);
        case Variance::linear:
            return evaluate_family(PoissonFamily{}, model, evaluation, log);
        case Variance::quadratic:
            return evaluate_family(GammaFamily{}, model, evaluation, log, inverse);
        case Variance::power:
            return evaluate_family(PowerFamily{model.shape}, model, evaluation, log);
        case Variance::negative_binomial:
            return evaluate_family(NegativeBinomialFamily{model.shape}, model, evaluation, log);
    }
}

// Handles one finite end of the interval. `inward` is +1 for the lower end, -1 for the upper.
void guard_edge(double edge, double inward, double barrier, BlockTerms& terms, Totals& totals) {
    Vector invalid(0.0), penalty(0.0);
    for (Index row = 0; row < block_rows; row += lanes) {
        const Vector weight = terms.weight.load(row);
        const Vector distance = inward * (terms.eta.load(row) - edge);
        invalid += select((distance <= 0.0) & (weight != 0.0), Vector(1.0), Vector(0.0));
        if (barrier == 0) continue;
        const Vector strength = barrier * weight;
        const Vector closeness = 1.0 / distance;
        penalty -= times_or_zero(strength, logarithm(distance));
        terms.score.store(row, terms.score.load(row) + times_or_zero(strength, inward * closeness));
        terms.information.store(
            row, terms.information.load(row) + times_or_zero(strength, closeness * closeness));
    }
    totals.invalid_rows += reduce_add(invalid);
    totals.barrier += 2 * reduce_add(penalty);
}

void add_totals(const BlockTerms& terms, Totals& totals) {
    Vector deviance(0.0), pearson(0.0), weight(0.0), weighted_eta2(0.0);
    for (Index row = 0; row < block_rows; row += lanes) {
        const Vector information = abs(terms.information.load(row));
        const Vector eta = terms.eta.load(row);
        deviance += terms.deviance.load(row);
        pearson += terms.pearson.load(row);
        weight += information;
        weighted_eta2 += information * eta * eta;
    }
    totals.deviance += reduce_add(deviance);
    totals.pearson += reduce_add(pearson);
    totals.weight += reduce_add(weight);
    totals.weighted_eta2 += reduce_add(weighted_eta2);
}

// In the excess e = (y - mu) / (mu + 1 / alpha): log(1 + e) - e, and e^2 / (y + 1 / alpha).
void add_alpha_sums(const Model& model, const BlockTerms& terms, Totals& totals) {
    const double size = 1 / model.shape;
    with_link(model, [&](auto link) {
        Vector score(0.0), curvature(0.0);
        for (Index row = 0; row < block_rows; row += lanes) {
            const Vector y = terms.response.load(row), weight = terms.weight.load(row);
            const Vector mean = link(terms.eta.load(row)).value;
            const Vector excess = (y - mean) / (mean + size);
            Vector log_ratio = logarithm_1p(excess);
            // Far below its mean, 1 + e would round to nothing.
            const Flags far = excess < -0.999;
            if (any(far)) log_ratio = select(far, logarithm((y + size) / (mean + size)), log_ratio);
            score += times_or_zero(weight, log_ratio - excess);
            curvature += times_or_zero(weight, excess * excess / (y + size));
        }
        totals.alpha_score += reduce_add(score);
        totals.alpha_curvature += reduce_add(curvature);
    });
}

}  // namespace

void add_means(const Model& model, const BlockTerms& terms, double shift, Column& slopes,
               double* sums) {
    with_link(model, [&](auto link) {
        Vector of_means(0.0), of_slopes(0.0);
        for (Index row = 0; row < block_rows; row += lanes) {
            const Mean mean = link(terms.eta.load(row) + shift);
            const Vector slope = times_or_zero(terms.weight.load(row), mean.slope);
            of_means += times_or_zero(terms.weight.load(row), mean.value);
            of_slopes += slope;
            slopes.store(row, slope);
        }
        sums[0] += reduce_add(of_means), sums[1] += reduce_add(of_slopes);
    });
}

void evaluate_terms(const Model& model, const Request& request, BlockTerms& terms, Totals& totals,
                    Prefetcher& prefetcher) {
    evaluate_model(model, {request, terms, totals, prefetcher});
    if (request.deviance) add_totals(terms, totals);
    if (request.alpha_sums) add_alpha_sums(model, terms, totals);
    if (model.lowest > -infinity) guard_edge(model.lowest, 1, request.barrier, terms, totals);
    if (model.highest < infinity) guard_edge(model.highest, -1, request.barrier, terms, totals);
}

}  // namespace glmfast::GLMFAST_ISA
