// What the bindings share. They alone know Python, and check every shape and index, so that the
// kernels need not.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <atomic>
#include <limits>
#include <optional>

#include "kernels.hpp"

namespace glmfast {

namespace py = pybind11;

// Converts if need be, and is aligned, which NumPy's own flags for an array do not promise.
constexpr int well_behaved =
    py::array::c_style | py::array::forcecast | py::detail::npy_api::NPY_ARRAY_ALIGNED_;
template <class T>
using Array = py::array_t<T, well_behaved>;
using Floats = Array<double>;
using OptionalFloats = std::optional<Floats>;
using Writable = py::array;  // never converted, as the caller would not see what is written

inline std::atomic<const Kernels*> kernels{available_instruction_sets().back().kernels};

inline void require(bool condition, const char* message) {
    if (!condition) throw py::value_error(message);
}

template <class T>
const T* vector_of(const Array<T>& array, Index length) {
    require(array.ndim() == 1 && array.shape(0) == length, "a vector has the wrong length");
    return array.data();
}

inline const double* vector_of(const OptionalFloats& array, Index length) {
    return array ? vector_of(*array, length) : nullptr;
}

template <class T>
void require_within(const T* values, Index count, Index lowest, Index end) {
    // In T's own width, which every processor can compare as vectors.
    const auto least = static_cast<T>(lowest);
    const auto most = static_cast<T>(std::min<Index>(end - 1, std::numeric_limits<T>::max()));
    T outside = 0;
    for (Index i = 0; i < count; ++i) outside |= (values[i] < least) | (values[i] > most);
    require(!outside, "an index is out of range");
}

inline Index width_of(const py::array& matrix, Index n_rows) {
    require(matrix.ndim() == 2 && matrix.shape(0) == n_rows, "a matrix has the wrong shape");
    return matrix.shape(1);
}

// Returns their number.
inline Index check_runs(const Array<Index>& starts, Index n_rows) {
    const Index* first = vector_of(starts, starts.size());
    require(starts.size() > 0 && first[0] == 0 && first[starts.size() - 1] == n_rows &&
                std::is_sorted(first, first + starts.size()),
            "the runs of rows are out of order");
    return starts.size() - 1;
}

inline double* room_of(Writable array, Index size) {
    require(py::isinstance<py::array_t<double, py::array::c_style>>(array) && array.size() == size,
            "the output has the wrong shape");
    return static_cast<double*>(array.mutable_data());
}

inline Floats zeros(Index rows, Index columns) {
    // NumPy's zeros touch no memory, which matters for the mostly empty Gram matrix of a factor.
    if (rows * columns > 4096) {
        return py::module_::import("numpy").attr("zeros")(py::make_tuple(rows, columns));
    }
    Floats matrix({rows, columns});
    std::fill_n(matrix.mutable_data(), rows * columns, 0.0);
    return matrix;
}

// Runs work(kernels, execution) without the interpreter's lock, and lets Ctrl-C through.
template <class Work>
void run(int threads, Work work) {
    const Execution execution{threads, [] {
                                  const py::gil_scoped_acquire locked;
                                  return PyErr_CheckSignals() != 0;
                              }};
    try {
        const py::gil_scoped_release unlocked;
        work(*kernels.load(), execution);
    } catch (const Interrupted&) {
        throw py::error_already_set();
    }
}

void bind_distributions(py::module_&);
void bind_equations(py::module_&);
void bind_groups(py::module_&);
void bind_mixed(py::module_&);

}  // namespace glmfast
