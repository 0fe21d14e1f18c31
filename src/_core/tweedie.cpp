#include "tweedie.hpp"

#include <algorithm>
#include <cmath>

namespace glmfast {
namespace {

constexpr double log_two_pi = 1.8378770664093453;
// A term below this share of the largest adds nothing.
constexpr double negligible = 1e-17;

// log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2.
double stirling_remainder(double x) {
    double climbed = 0;
    for (; x < 15; x += 1) climbed += (x + 0.5) * std::log1p(1 / x) - 1;
    const double s = 1 / (x * x);
    return climbed + (1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s / 1188)))) / x;
}

// The terms form a bell in the number j of amounts, near j = rate.
class Series {
  public:
    explicit Series(double shape) : shape_(shape), constant_(0.5 * std::log(shape) - log_two_pi) {
        for (int j = 1; j <= n_tabled; ++j) remainders_[j] = remainders(j);
        for (int j = 1; j < n_tabled; ++j) {
            const double growth = std::log(j + 1.0) + j * std::log1p(1.0 / j) - 1;
            ratios_[j] = std::exp(remainders_[j] - remainders_[j + 1] - (1 + shape) * growth);
        }
    }

    void evaluate(double log_rate, double& value, double& slope, double& bend) const {
        // Beyond this rate the bell is Gaussian to all digits, and only its width still changes.
        const double capped = std::min(log_rate, 36.0), rate = std::exp(capped);
        // Where the bell is wide, every stride-th term times the stride gives the same sum.
        const double stride =
            rate < 64 ? 1.0 : std::max(1.0, std::floor(std::sqrt(rate / (1 + shape_)) / 1.5));
        double peak = std::max(1.0, std::floor(rate)), height = log_term(peak, rate, capped);
        if (shape_ > 30) {  // so narrow that its neighbour could overflow
            const double next = log_term(peak + 1, rate, capped);
            if (next > height) peak += 1, height = next;
        }
        const bool tabled = rate < 64 && (1 + shape_) * std::abs(capped) < 400 && shape_ < 100;
        const double factor = tabled ? std::exp((1 + shape_) * capped) : 0;
        double sum = 1, first = 0, second = 0;  // of the terms, and their moments about the peak
        for (const double step : {stride, -stride}) {
            double term = 1;
            for (double j = peak + step; j >= 1 && term > negligible; j += step) {
                if (!tabled) {
                    term = std::exp(log_term(j, rate, capped) - height);
                } else if (step > 0) {
                    term *= factor * ratios_[static_cast<int>(j) - 1];
                } else {
                    term /= factor * ratios_[static_cast<int>(j)];
                }
                sum += term, first += term * (j - peak), second += term * (j - peak) * (j - peak);
            }
        }
        first /= sum, second /= sum;
        value = height + std::log(sum * stride) + constant_ + 0.5 * (log_rate - capped);
        // The moments of a wide bell would cancel.
        slope = rate > 1e10 ? 0.5 : (1 + shape_) * (first + (peak - rate));
        bend = rate > 1e6 ? 0.0 : (1 + shape_) * ((1 + shape_) * (second - first * first) - rate);
    }

  private:
    // The terms of a rate below 64 are negligible well before this.
    static constexpr int n_tabled = 200;

    double remainders(double j) const {
        return stirling_remainder(j) + stirling_remainder(shape_ * j);
    }

    double log_term(double j, double rate, double log_rate) const {
        double divergence = j * (std::log(j) - log_rate) - (j - rate);
        if (std::abs(j - rate) < 0.01 * rate) {
            // (1 + u) log(1 + u) - u by its series, since the difference above cancels.
            const double excess = (j - rate) / rate;
            double series = 0;
            for (int k = 10; k > 1; --k) series = 1.0 / (k * (k - 1)) - excess * series;
            divergence = (j - rate) * excess * series;
        }
        return -(1 + shape_) * divergence -
               (j <= n_tabled ? remainders_[static_cast<int>(j)] : remainders(j));
    }

    double shape_, constant_;
    double remainders_[n_tabled + 1];
    double ratios_[n_tabled];  // of term j + 1 to term j, at a rate of one
};

}  // namespace

void tweedie_series(const double* log_rates, Index count, double shape, double* output,
                    const Execution& execution) {
    const Series series(shape);
    sum_over_blocks({count, 200, 0}, execution, [&]() -> BlockWork {
        return [&](Index start, Index n_rows, Index, double*) {
            for (Index row = start; row < start + n_rows; ++row) {
                double* const own = output + row;
                if (std::isfinite(log_rates[row])) {
                    series.evaluate(log_rates[row], own[0], own[count], own[2 * count]);
                } else {
                    own[0] = own[count] = own[2 * count] = log_rates[row];
                }
            }
        };
    });
}

}  // namespace glmfast
