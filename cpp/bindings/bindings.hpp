// What the files of the extension module share.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <vector>

namespace cqtraj::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

/// A flat copy, which Python reshapes. Each item is one or more of Scalar.
template <class Scalar, class Item>
Array<Scalar> to_array(const Item* items, std::size_t count) {
  constexpr std::size_t kScalarSize = sizeof(Scalar);
  return Array<Scalar>(static_cast<py::ssize_t>(count * sizeof(Item) / kScalarSize),
                       reinterpret_cast<const Scalar*>(items));
}

template <class Scalar = double, class Container>
Array<Scalar> to_array(const Container& items) {
  return to_array<Scalar>(items.data(), items.size());
}

inline std::vector<double> to_vector(const Array<double>& array) { return {array.data(), array.data() + array.size()}; }

void register_expressions(py::module_& module);
void register_models(py::module_& module);
void register_states(py::module_& module);
void register_inspection(py::module_& module);
void register_records(py::module_& module);
void register_results(py::module_& module);
void register_runs(py::module_& module);
void register_solver(py::module_& module);

}  // namespace cqtraj::bindings
