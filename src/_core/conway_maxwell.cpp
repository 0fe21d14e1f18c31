#include "conway_maxwell.hpp"

#include <algorithm>
#include <memory>

#include "stirling.hpp"

namespace glmfast {
namespace {

constexpr double negligible = 1e-19;
constexpr Index most_terms = 1 << 20;

// The terms on one side of the centre m = ⌊μ⌋. That of the count j is exp((j − m) s − ν G(j)),
// where G(j) = log j! − log m! − (j − m) log(m + 1) is small near m, however large m is.
struct Side {
    std::vector<double> logs;     // |G(j) − G(the count before)|, which depend on m alone
    std::vector<double> ratios;   // exp(−ν · log)
    std::vector<double> weights;  // at the last s
};

class Terms {
  public:
    // Finds the s that gives the mean. False if that takes too many terms.
    bool solve(double log_mean, double log_dispersion) {
        mean_ = std::exp(std::max(log_mean, -600.0));
        if (!(mean_ < 1e8) || std::isnan(log_dispersion)) return false;
        if (std::floor(mean_) != centre_) {
            centre_ = std::floor(mean_);
            for (Side& side : sides_) side.logs.clear();
        }
        // Beyond this, all but two counts have a chance below 1e-100.
        nu_ = std::min(std::exp(-log_dispersion), 500 * (centre_ + 1));
        for (Side& side : sides_) side.ratios.clear();
        double low = -HUGE_VAL, high = HUGE_VAL;
        slope_ = first_slope();
        for (int step = 0; step < 200; ++step) {
            const auto [excess, rate] = imbalance();
            if (std::abs(excess) < 4e-15) return true;
            (excess < 0 ? low : high) = slope_;
            double next = slope_ - std::clamp(excess / rate, -300.0, 300.0);
            const bool is_last = std::abs(excess) < 1e-8;
            if (!(next > low && next < high) && !is_last) {
                next =
                    std::isfinite(low + high) ? (low + high) / 2 : slope_ + (excess < 0 ? 1 : -1);
            }
            slope_ = next;
            if (is_last) return std::isfinite(imbalance()[0]);
        }
        return false;
    }

    void describe(double y, double* output, Index stride) const {
        double total = 0, variance = 0, level = 0, tilt = 0, below = 0, above = 0;
        for_each([&](double j, double weight, double bend) {
            const double d = j - mean_;
            total += weight;
            variance += weight * d * d;
            level += weight * bend;
            tilt += weight * d * bend;
            below += j < y ? weight : 0;
            above += j > y ? weight : 0;
        });
        // e is what a line in j leaves of log j!, and the score of ν when the mean is held.
        tilt /= variance, level /= total, variance /= total;
        double ddd = 0, dde = 0, dee = 0, ee = 0;
        for_each([&](double j, double weight, double bend) {
            const double d = j - mean_, e = bend - level - tilt * d, chance = weight / total;
            ddd += chance * d * d * d;
            dde += chance * d * d * e;
            dee += chance * d * e * e;
            ee += chance * e * e;
        });
        const double d = y - mean_, bend = bend_of(y), e = bend - level - tilt * d;
        const double ratio = mean_ / variance;
        const double found[conway_maxwell_outputs] = {
            (y - centre_) * slope_ - nu_ * bend - std::log(total),
            d * ratio,
            nu_ * e,
            ratio * (mean_ + d * (ratio * ddd / variance - 1)),
            nu_ * ratio * d * dde / variance,
            nu_ * (nu_ * (ee + d * dee / variance) + e),
            variance,
            below / total,
            above / total};
        for (Index k = 0; k < conway_maxwell_outputs; ++k) output[k * stride] = found[k];
    }

    double quantile(double share) const {
        double rest = 0;
        for_each([&](double, double weight, double) { rest += share * weight; });
        const std::vector<double>&down = sides_[0].weights, &up = sides_[1].weights;
        double count = centre_ - static_cast<double>(down.size());
        for (auto at = down.rbegin(); at != down.rend(); ++at, ++count) {
            if ((rest -= *at) <= 0) return count;
        }
        rest -= 1;
        for (auto at = up.begin(); at != up.end() && rest > 0; ++at, ++count) rest -= *at;
        return count;
    }

  private:
    // From the mean of a wide distribution, λ^(1/ν) − (ν − 1) / 2ν, or else of the geometric.
    double first_slope() const {
        const double geometric = -std::log1p(1 / mean_) - nu_ * std::log1p(centre_);
        if (centre_ == 0) return nu_ < 1 ? geometric : std::log(mean_);
        const double mode = mean_ + (nu_ - 1) / (2 * nu_);
        return mode > 0 ? std::max(geometric, nu_ * std::log(mode / (centre_ + 1))) : geometric;
    }

    // The logarithm of the moment above the mean over that below it, and its derivative by s.
    // Unlike the mean itself it is nearly linear in s, even where two counts hold all the chance.
    std::array<double, 2> imbalance() {
        double moments[2] = {mean_ - centre_, 0}, slopes[2] = {0, 0};
        for (int up = 0; up < 2; ++up) {
            Side& side = sides_[up];
            side.weights.clear();
            const double growth = std::exp(up ? slope_ : -slope_), sign = up ? 1 : -1;
            double weight = 1;
            for (Index k = 0; up || static_cast<double>(k) < centre_; ++k) {
                const double distance = static_cast<double>(k + 1);
                if (k == static_cast<Index>(side.logs.size())) {
                    const double gap = up ? distance - 1 : -distance;
                    side.logs.push_back(sign * std::log1p(gap / (centre_ + 1)));
                }
                if (k == static_cast<Index>(side.ratios.size())) {
                    side.ratios.push_back(std::exp(-nu_ * side.logs[k]));
                }
                weight *= side.ratios[k] * growth;
                if (k >= most_terms || !(weight < 1e250)) return {sign * HUGE_VAL, 1};
                side.weights.push_back(weight);
                const double moment = weight * (distance + sign * (centre_ - mean_));
                moments[up] += moment;
                slopes[up] += moment * distance;
                // The second term is kept, as it alone tells of ν where the mean is tiny.
                if (k > 1 && moment <= negligible * moments[up]) break;
            }
        }
        return {std::log(moments[1] / moments[0]), slopes[1] / moments[1] + slopes[0] / moments[0]};
    }

    template <class Visit>
    void for_each(Visit visit) const {
        visit(centre_, 1.0, 0.0);
        for (int up = 0; up < 2; ++up) {
            const Side& side = sides_[up];
            double count = centre_, bend = 0;
            for (std::size_t k = 0; k < side.weights.size(); ++k) {
                visit(count += up ? 1 : -1, side.weights[k], bend += side.logs[k]);
            }
        }
    }

    double bend_of(double count) const {
        const double a = count + 1, b = centre_ + 1;
        if (a == b || a == b + 1) return 0;
        return (a - 0.5) * std::log1p((a - b) / b) - (a - b) + stirling_remainders(a)[0] -
               stirling_remainders(b)[0];
    }

    double mean_ = 0, centre_ = -1, nu_ = 1, slope_ = 0;
    Side sides_[2];  // below the centre, and above it
};

template <class Visit>
void for_each_row(const double* log_means, const double* log_dispersions, Index n_rows,
                  const Execution& execution, Visit visit) {
    sum_over_blocks({n_rows, 4000, 0}, execution, [&]() -> BlockWork {
        return [&, terms = std::make_shared<Terms>()](Index start, Index count, Index, double*) {
            for (Index row = start; row < start + count; ++row) {
                visit(row, *terms, terms->solve(log_means[row], log_dispersions[row]));
            }
        };
    });
}

}  // namespace

void conway_maxwell_terms(const double* counts, const double* log_means,
                          const double* log_dispersions, Index n_rows, double* output,
                          const Execution& execution) {
    for_each_row(log_means, log_dispersions, n_rows, execution,
                 [&](Index row, const Terms& terms, bool is_solved) {
                     if (is_solved) return terms.describe(counts[row], output + row, n_rows);
                     for (Index k = 0; k < conway_maxwell_outputs; ++k) {
                         output[k * n_rows + row] = NAN;
                     }
                 });
}

void conway_maxwell_quantiles(const double* shares, const double* log_means,
                              const double* log_dispersions, Index n_rows, double* output,
                              const Execution& execution) {
    for_each_row(log_means, log_dispersions, n_rows, execution,
                 [&](Index row, const Terms& terms, bool is_solved) {
                     output[row] = is_solved ? terms.quantile(shares[row]) : NAN;
                 });
}

}  // namespace glmfast
