// An approximate Cholesky factor of D'WD for two factors, after Kyng and Sachdeva (2016).
#pragma once

#include "level_rank.hpp"

namespace glmfast {

// With the second factor's signs changed, that matrix is the Laplacian of the graph whose vertices
// are the levels and whose edges are the rows. Eliminating a vertex joins all its neighbours. Here
// a random tree with the same expectation takes the place of those edges, so that nothing fills in.
class LaplacianFactor {
  public:
    LaplacianFactor(Coding first, Coding second, Index n_rows, const double* weights);

    Index size() const { return static_cast<Index>(pivots_.size()); }

    // In place, for a row-major matrix with a row for each level of both factors.
    void solve(double* matrix, Index width) const;

    struct Edge {
        std::int32_t vertex;
        double weight;
    };

  private:
    struct Pivot {
        std::int32_t vertex;
        double inverse;
        Index end;  // of its shares
    };

    Index n_first_;
    std::vector<Pivot> pivots_;
    std::vector<Edge> shares_;  // of each pivot's weight, by neighbour
};

}  // namespace glmfast
