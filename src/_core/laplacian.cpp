#include "laplacian.hpp"

#include <algorithm>
#include <cmath>
#include <queue>
#include <random>

namespace glmfast {
namespace {

using Edge = LaplacianFactor::Edge;
using Vertex = std::int32_t;

// As a share of a vertex's own weight. A smaller pivot would magnify rounding error.
constexpr double least_pivot = 1e-11;

// An edge is listed at both its ends, and stays there when the other end is removed.
class Graph {
  public:
    explicit Graph(Index size) : edges_(size), degrees_(size), slots_(size, -1), gone_(size) {}

    void join(Vertex one, Vertex other, double weight) {
        edges_[one].push_back({other, weight}), ++degrees_[one];
        edges_[other].push_back({one, weight}), ++degrees_[other];
    }

    // With one edge for each neighbour that is left.
    const std::vector<Edge>& merged(Vertex vertex) {
        std::vector<Edge>& own = edges_[vertex];
        Vertex count = 0;
        for (const Edge edge : own) {
            if (gone_[edge.vertex]) continue;
            if (slots_[edge.vertex] >= 0) {
                own[slots_[edge.vertex]].weight += edge.weight;
            } else {
                own[slots_[edge.vertex] = count++] = edge;
            }
        }
        own.resize(degrees_[vertex] = count);
        for (const Edge edge : own) slots_[edge.vertex] = -1;
        return own;
    }

    std::vector<Edge> remove(Vertex vertex) {
        merged(vertex);
        gone_[vertex] = true;
        for (const Edge edge : edges_[vertex]) --degrees_[edge.vertex];
        return std::move(edges_[vertex]);
    }

    Index degree(Vertex vertex) const { return degrees_[vertex]; }  // at least the true one
    bool is_gone(Vertex vertex) const { return gone_[vertex]; }

  private:
    std::vector<std::vector<Edge>> edges_;
    std::vector<Index> degrees_;
    std::vector<Vertex> slots_;
    std::vector<bool> gone_;
};

}  // namespace

LaplacianFactor::LaplacianFactor(Coding first, Coding second, Index n_rows, const double* weights)
    : n_first_(first.n_levels) {
    const Vertex size = static_cast<Vertex>(first.n_levels + second.n_levels);
    Graph graph(size);
    std::vector<double> totals(size), running;
    for (Index row = 0; row < n_rows; ++row) {
        const Vertex one = first.codes[row],
                     other = static_cast<Vertex>(n_first_) + second.codes[row];
        const double weight = std::abs(weights[row]);
        if (weight > 0) graph.join(one, other, weight);
        totals[one] += weight, totals[other] += weight;
    }
    // The vertex with the fewest neighbours goes first. An entry that is out of date is renewed.
    using Entry = std::pair<Index, Vertex>;
    std::priority_queue<Entry, std::vector<Entry>, std::greater<>> waiting;
    for (Vertex vertex = 0; vertex < size; ++vertex) {
        waiting.push({graph.merged(vertex).size(), vertex});
    }
    std::mt19937_64 generator;
    while (!waiting.empty()) {
        const auto [degree, vertex] = waiting.top();
        waiting.pop();
        if (graph.is_gone(vertex)) continue;
        if (graph.degree(vertex) > degree) {
            waiting.push({graph.merged(vertex).size(), vertex});
            continue;
        }
        std::vector<Edge> edges = graph.remove(vertex);
        std::stable_sort(edges.begin(), edges.end(),
                         [](Edge a, Edge b) { return a.weight < b.weight; });
        double total = 0;
        running.clear();
        for (const Edge edge : edges) running.push_back(total += edge.weight);
        for (std::size_t k = 0; k + 1 < edges.size(); ++k) {
            const double later = total - running[k], uniform = (generator() >> 11) * 0x1p-53;
            const auto drawn = std::upper_bound(running.begin() + k + 1, running.end() - 1,
                                                running[k] + uniform * later);
            const double weight = edges[k].weight * (later / total);
            if (weight > 0)
                graph.join(edges[k].vertex, edges[drawn - running.begin()].vertex, weight);
        }
        for (const Edge edge : edges) {
            shares_.push_back({edge.vertex, edge.weight / total});
            if (graph.degree(edge.vertex) <= degree) {
                waiting.push({graph.degree(edge.vertex), edge.vertex});
            }
        }
        // The last vertex of a component has no edge left, and its value is held at zero.
        const double inverse = total > 1e-290 ? 1 / (total + least_pivot * totals[vertex]) : 0.0;
        pivots_.push_back({vertex, inverse, static_cast<Index>(shares_.size())});
    }
}

void LaplacianFactor::solve(double* matrix, Index width) const {
    const auto change_signs = [&] {
        for (Index k = n_first_ * width; k < size() * width; ++k) matrix[k] = -matrix[k];
    };
    const auto add = [=](Vertex target, Vertex source, double share) {
        for (Index k = 0; k < width; ++k) {
            matrix[target * width + k] += share * matrix[source * width + k];
        }
    };
    change_signs();
    Index at = 0;
    for (const Pivot& pivot : pivots_) {
        for (; at < pivot.end; ++at) add(shares_[at].vertex, pivot.vertex, shares_[at].weight);
        for (Index k = 0; k < width; ++k) matrix[pivot.vertex * width + k] *= pivot.inverse;
    }
    for (Index place = size() - 1; place >= 0; --place) {
        for (const Index begin = place ? pivots_[place - 1].end : 0; at > begin;) {
            --at;
            add(pivots_[place].vertex, shares_[at].vertex, shares_[at].weight);
        }
    }
    change_signs();
}

}  // namespace glmfast
