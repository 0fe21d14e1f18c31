#include "strata.hpp"

#include <cmath>
#include <complex>
#include <memory>

#include "levels.hpp"

namespace glmfast {
namespace {

using Complex = std::complex<double>;
constexpr double two_pi = 6.283185307179586;

// Without the library's care for infinities, which costs a call.
Complex times(Complex a, Complex b) {
    return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

double log_one_plus_exp(double x) { return std::max(x, 0.0) + std::log1p(std::exp(-std::abs(x))); }

// One stratum after another, on one thread. Where cases outnumber controls, the two change roles.
class Conditioner {
  public:
    Conditioner(const Strata& strata, const double* eta, double* expected, double* weights,
                Index width)
        : strata_(strata), eta_(eta), expected_(expected), weights_(weights), width_(width) {}

    // Adds the log-likelihood to sums[0], and the lower triangle of the correction to the rest.
    void add(Index begin, Index end, double* sums) {
        begin_ = begin, end_ = end, size_ = cases_ = 0;
        for (Index row = begin; row < end; ++row) {
            size_ += strata_.sizes[row], cases_ += strata_.cases[row];
        }
        sign_ = 2 * cases_ > size_ ? -1 : 1;
        cases_ = std::min(cases_, size_ - cases_);
        mean_.assign(width_, 0.0);
        sums[0] += cases_ == 1 ? with_one_case() : with_many_cases(sums + 1);
        for (Index a = 0; a < width_; ++a) {
            for (Index b = 0; b <= a; ++b) sums[1 + a * width_ + b] -= mean_[a] * mean_[b];
        }
        for (Index row = begin; sign_ < 0 && row < end; ++row) {
            expected_[row] = strata_.sizes[row] - expected_[row];
        }
    }

  private:
    double logit(Index row) const { return sign_ * eta_[row]; }
    double cases(Index row) const {
        return sign_ > 0 ? strata_.cases[row] : strata_.sizes[row] - strata_.cases[row];
    }
    double column(Index row, Index k) const { return strata_.columns[row * strata_.width + k]; }

    std::pair<double, double> range() const {
        const auto [low, high] = std::minmax_element(eta_ + begin_, eta_ + end_);
        return {std::min(sign_ * *low, sign_ * *high), std::max(sign_ * *low, sign_ * *high)};
    }

    double with_one_case() {
        const double largest = range().second;
        double total = 0, observed = 0;
        for (Index row = begin_; row < end_; ++row) {
            total += expected_[row] = strata_.sizes[row] * std::exp(logit(row) - largest);
            observed += cases(row) * (logit(row) - largest);
        }
        for (Index row = begin_; row < end_; ++row) {
            weights_[row] = expected_[row] /= total;
            for (Index k = 0; k < width_; ++k) mean_[k] += expected_[row] * column(row, k);
        }
        return observed - std::log(total);
    }

    // The shift of the logits under which independent subjects have about the observed number of
    // cases, which is then a likely one. It leaves their chances and the variance of that number.
    double balance() {
        const double level = std::log(cases_ / (size_ - cases_));
        double low = level - range().second, high = level - range().first, shift = (low + high) / 2;
        chances_.resize(end_ - begin_);
        for (int attempt = 0;; ++attempt) {
            double excess = -cases_;
            variance_ = 0;
            for (Index row = begin_; row < end_; ++row) {
                const double chance = 1 / (1 + std::exp(-logit(row) - shift));
                chances_[row - begin_] = chance;
                excess += strata_.sizes[row] * chance;
                variance_ += strata_.sizes[row] * chance * (1 - chance);
            }
            if (!(std::abs(excess) > 0.1) || attempt == 200) return shift;
            (excess > 0 ? high : low) = shift;
            shift -= excess / variance_;
            if (!(low < shift && shift < high)) shift = (low + high) / 2;
        }
    }

    // The chance of that number of cases, from its characteristic function at equally spaced
    // angles. With more angles than controls that is exact. With fewer it adds the chances of
    // numbers that far away, which Bernstein's inequality puts below 1e-17. Few angles matter
    // however large the stratum is, where the usual recursion takes rows * cases steps.
    double with_many_cases(double* correction) {
        const double shift = balance();
        const double needed = std::min(size_ - cases_ + 1, 16 + std::sqrt(178 + 80 * variance_));
        const Index n_angles = static_cast<Index>(needed) | 1;  // odd, as no factor is then zero
        double total = 1, observed = 0;
        for (Index row = begin_; row < end_; ++row) {
            const double chance = chances_[row - begin_], shifted = logit(row) + shift;
            expected_[row] = chance, weights_[row] = chance * (1 - chance);
            observed -= cases(row) * log_one_plus_exp(-shifted) +
                        (strata_.sizes[row] - cases(row)) * log_one_plus_exp(shifted);
        }
        squares_.assign(width_ * width_, 0.0);
        for (Index k = 1; 2 * k < n_angles; ++k) {
            const double angle = two_pi * k / n_angles;
            if (variance_ * (1 - std::cos(angle)) > 45) break;
            total += add_angle(angle);
        }
        for (Index row = begin_; row < end_; ++row) {
            expected_[row] *= strata_.sizes[row] / total;
            weights_[row] *= strata_.sizes[row] / total;
        }
        for (double& own : mean_) own /= total;
        for (Index k = 0; k < width_ * width_; ++k) correction[k] += squares_[k] / total;
        return observed - std::log(total / n_angles);
    }

    // Adds the terms of an angle and of its mirror image, and returns their share of the chance.
    double add_angle(double angle) {
        const Complex turn = std::polar(1.0, angle);
        Complex term = std::polar(2.0, -cases_ * angle);
        tilted_.resize(chances_.size());
        slopes_.assign(width_, 0.0);
        for (Index row = begin_; row < end_; ++row) {
            const double chance = chances_[row - begin_], size = strata_.sizes[row];
            const Complex factor = 1 - chance + chance * turn;
            const double square = factor.real() * factor.real() + factor.imag() * factor.imag();
            term = times(term, size == 1 ? factor : std::pow(factor, size));
            const Complex tilted = times(turn, std::conj(factor)) * (chance / square);
            tilted_[row - begin_] = tilted;
            for (Index k = 0; k < width_; ++k)
                slopes_[k] += (tilted - chance) * (size * column(row, k));
        }
        for (Index row = begin_; row < end_; ++row) {
            const Complex tilted = tilted_[row - begin_], product = times(term, tilted);
            expected_[row] += product.real();
            weights_[row] += times(product, 1.0 - tilted).real();
        }
        for (Index a = 0; a < width_; ++a) {
            const Complex product = times(term, slopes_[a]);
            mean_[a] += product.real();
            for (Index b = 0; b <= a; ++b)
                squares_[a * width_ + b] += times(product, slopes_[b]).real();
        }
        return term.real();
    }

    const Strata& strata_;
    const double* const eta_;
    double *const expected_, *const weights_;
    const Index width_;

    Index begin_ = 0, end_ = 0;
    double size_ = 0, cases_ = 0, sign_ = 1, variance_ = 0;
    std::vector<double> chances_, mean_, squares_;
    std::vector<Complex> tilted_, slopes_;
};

}  // namespace

double condition_on_cases(const Strata& strata, const double* eta, double* expected,
                          double* weights, double* correction, const Execution& execution) {
    const Index width = correction ? strata.width : 0;
    const Workload workload{strata.n_rows, 100 + 10 * width, 1 + width * width};
    const std::vector<double> total = sum_over_blocks(workload, execution, [&]() -> BlockWork {
        auto conditioner = std::make_shared<Conditioner>(strata, eta, expected, weights, width);
        return [&, conditioner](Index start, Index count, Index, double* sums) {
            for_each_run(
                strata.starts, strata.n_strata, start, count,
                [&](Index, Index begin, Index end) { conditioner->add(begin, end, sums); });
        };
    });
    for (Index a = 0; a < width; ++a) {
        for (Index b = 0; b <= a; ++b) {
            correction[a * width + b] = correction[b * width + a] = total[1 + a * width + b];
        }
    }
    return total[0];
}

}  // namespace glmfast
