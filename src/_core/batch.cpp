#include "batch.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>

namespace glmfast {
namespace {

using Numbers = std::vector<double>;

// L of a matrix scaled to a unit diagonal. At these sizes a call to LAPACK costs more than the
// work.
class SmallCholesky {
  public:
    explicit SmallCholesky(Index size) : size_(size), lower_(size * size), scales_(size) {}

    bool factor(const Numbers& matrix, double smallest_pivot) {
        for (Index i = 0; i < size_; ++i) {
            scales_[i] = 1 / std::sqrt(matrix[i * size_ + i]);
            for (Index j = 0; j <= i; ++j) {
                double rest = matrix[i * size_ + j] * scales_[i] * scales_[j];
                for (Index k = 0; k < j; ++k) rest -= at(i, k) * at(j, k);
                if (i == j && !(rest > smallest_pivot)) return false;
                at(i, j) = i == j ? std::sqrt(rest) : rest / at(j, j);
            }
        }
        return true;
    }

    // Overwrites b with matrix^-1 b, and returns b' matrix^-1 b.
    double solve(Numbers& vector) {
        const double square = forward(vector, 0);
        for (Index i = size_ - 1; i >= 0; --i) {
            vector[i] /= at(i, i);
            for (Index k = 0; k < i; ++k) vector[k] -= at(i, k) * vector[i];
            vector[i] *= scales_[i];
        }
        return square;
    }

    double inverse_diagonal(Index column, Numbers& scratch) {
        std::fill(scratch.begin(), scratch.end(), 0.0);
        scratch[column] = 1;
        return forward(scratch, column);
    }

    void invert(double* inverse, Numbers& scratch) {
        for (Index i = 0; i < size_; ++i) {
            std::fill(scratch.begin(), scratch.end(), 0.0);
            scratch[i] = 1;
            solve(scratch);
            for (Index j = 0; j <= i; ++j)
                inverse[i * size_ + j] = inverse[j * size_ + i] = scratch[j];
        }
    }

  private:
    double& at(Index row, Index column) { return lower_[row * size_ + column]; }

    // For a vector that is zero before `first`.
    double forward(Numbers& vector, Index first) {
        double square = 0;
        for (Index i = first; i < size_; ++i) {
            vector[i] *= scales_[i];
            for (Index k = first; k < i; ++k) vector[i] -= at(i, k) * vector[k];
            vector[i] /= at(i, i);
            square += vector[i] * vector[i];
        }
        return square;
    }

    Index size_;
    Numbers lower_, scales_;
};

struct Point {
    Numbers coefficients, score, near_exact, information;
    Totals totals{};

    explicit Point(Index size)
        : coefficients(size), score(size), near_exact(size), information(size * size) {}

    double objective() const {
        const bool valid = std::isfinite(totals.deviance + totals.weight) && !totals.invalid_rows;
        return valid ? totals.deviance : std::numeric_limits<double>::infinity();
    }
};

class Solver {
  public:
    Solver(const Kernels& kernels, const Design& design, const Index* positions, Index size,
           const Model& model, const Rules& rules)
        : kernels_(kernels),
          whole_(design),
          design_(design),
          positions_(positions),
          size_(size),
          model_(model),
          rules_(rules),
          point_(size),
          trial_(size),
          factor_(size),
          step_(size),
          stored_(design.width()),
          stored_score_(design.width()),
          stored_near_exact_(design.width()) {}

    void fit(const Member& member, Index number, const BatchOutput& output) {
        member_ = &member;
        design_.n_rows = member.n_rows;
        design_.first_row = whole_.first_row + member.first_row;
        design_.selection = whole_.selection ? whole_.selection + member.first_row : nullptr;
        double* const coefficients = output.coefficients + number * size_;
        std::copy_n(coefficients, size_, point_.coefficients.begin());
        if (!descend(output) || !finish(output.variances + number * size_)) return;
        if (output.covariance) factor_.invert(output.covariance, step_);
        std::copy_n(point_.coefficients.begin(), size_, coefficients);
        output.deviances[number] = std::max(point_.totals.deviance, 0.0);
        output.pearsons[number] = point_.totals.pearson;
    }

  private:
    bool descend(const BatchOutput& output) {
        const Information kind = rules_.canonical ? Information::expected : Information::observed;
        evaluate(point_, kind);
        int slow_steps = 0;
        for (Index iteration = 0; std::isfinite(point_.objective()); ++iteration) {
            const double previous = decrement_;
            if (!newton_step()) {
                if (rules_.canonical) return false;
                evaluate(point_, Information::expected);
                if (!newton_step()) return false;
            }
            const Totals& totals = point_.totals;
            const double spread =
                std::min(totals.deviance, totals.pearson) / member_->n_observations;
            const double wanted = rules_.tolerance * rules_.tolerance;
            const double dispersion = std::min(spread, rules_.dispersion);
            if (output.deviance_trace) {
                output.deviance_trace->push_back(totals.deviance);
                output.distance_trace->push_back(std::sqrt(decrement_ / dispersion));
            }
            if (decrement_ <= wanted * dispersion) return dispersion > 0;
            if (iteration == 0 && rules_.stretches) {
                // The first step toward a binary response is a least-squares fit, which falls short
                // by about the factor 1 - R^2.
                const double stretch = 1 / (1 - std::min(decrement_ / totals.pearson, 0.5));
                for (double& change : step_) change *= stretch;
            }
            slow_steps = iteration > 0 && decrement_ > rules_.slow * previous ? slow_steps + 1 : 0;
            if (iteration >= rules_.max_iterations || slow_steps >= 6 || !halve_until_better(kind))
                return false;
        }
        return false;
    }

    bool newton_step() {
        if (!factor_.factor(point_.information, rules_.smallest_pivot)) return false;
        step_ = point_.score;
        decrement_ = factor_.solve(step_);
        return std::isfinite(decrement_);
    }

    bool halve_until_better(Information kind) {
        const Totals& totals = point_.totals;
        const double size = std::min(totals.weighted_eta2 + totals.weight, 1e6 * totals.deviance);
        const double ceiling = totals.deviance + rules_.rounding * (totals.deviance + size);
        for (double length = 1; length > 1e-3; length /= 2) {
            move(length, trial_);
            evaluate(trial_, kind);
            if (trial_.objective() <= ceiling) {
                std::swap(point_, trial_);
                return true;
            }
        }
        return false;
    }

    // Takes the last step, and checks for ill-conditioning, an edge and a hidden separation.
    bool finish(double* variances) {
        move(1, point_);
        if (!rules_.canonical) {
            evaluate(point_, Information::expected);
            if (!std::isfinite(point_.objective()) || !newton_step()) return false;
        }
        double near_exact_share = 0;
        for (Index k = 0; k < size_; ++k) {
            variances[k] = factor_.inverse_diagonal(k, step_);
            if (variances[k] * point_.information[k * size_ + k] > rules_.largest_inflation)
                return false;
            near_exact_share += std::sqrt(std::abs(point_.near_exact[k]) * variances[k]);
        }
        if (rules_.has_wall && point_.totals.near_exact_rows > 0) return false;
        return !rules_.can_separate || (decrement_ < member_->near_exact_below / 2 &&
                                        near_exact_share * near_exact_share < 0.5);
    }

    void move(double length, Point& target) {
        for (Index k = 0; k < size_; ++k) {
            target.coefficients[k] = point_.coefficients[k] + length * step_[k];
        }
    }

    void evaluate(Point& point, Information kind) {
        const Index width = design_.width();
        for (Index j = 0; j < width; ++j) {
            stored_[j] = positions_[j] < 0 ? 0.0 : point.coefficients[positions_[j]];
        }
        std::fill(point.information.begin(), point.information.end(), 0.0);
        const GramOutput gram{point.information.data(), positions_, size_};
        SummaryOutput output{{}, stored_score_.data(), stored_near_exact_.data(), gram};
        kernels_.summarize(design_, member_->observations, model_,
                           {true, kind, 0.0, member_->near_exact_below}, stored_.data(), output,
                           {});
        point.totals = output.totals;
        for (Index j = 0; j < width; ++j) {
            if (positions_[j] < 0) continue;
            point.score[positions_[j]] = stored_score_[j];
            point.near_exact[positions_[j]] = stored_near_exact_[j];
        }
    }

    const Kernels& kernels_;
    const Design& whole_;
    Design design_;
    const Index* positions_;
    const Index size_;
    const Model& model_;
    const Rules& rules_;
    const Member* member_ = nullptr;
    Point point_, trial_;
    SmallCholesky factor_;
    Numbers step_, stored_, stored_score_, stored_near_exact_;
    double decrement_ = 0;
};

}  // namespace

void fit_batch(const Kernels& kernels, const Design& design, const Index* positions,
               Index n_columns, const Model& model, const Rules& rules,
               const std::vector<Member>& members, const BatchOutput& output,
               const Execution& execution) {
    const Index count = static_cast<Index>(members.size());
    Index n_rows = 0;
    for (const Member& member : members) n_rows += member.n_rows;
    // Each model is shared out as one block of rows would be.
    const Index cycles =
        7 * (block_rows + n_rows / std::max<Index>(count, 1)) * (40 + 4 * n_columns);
    sum_over_blocks({count * block_rows, cycles / block_rows, 0}, execution, [&]() -> BlockWork {
        auto solver = std::make_shared<Solver>(kernels, design, positions, n_columns, model, rules);
        return [&, solver](Index start, Index, Index, double*) {
            solver->fit(members[start / block_rows], start / block_rows, output);
        };
    });
}

}  // namespace glmfast
