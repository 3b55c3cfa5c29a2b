// A module of its own, so that Python can ask about the processor before it loads any vector code.
// It does without pybind11, whose headers alone would add seconds to every install.
#include <Python.h>

#include <array>

namespace {

PyObject* instruction_sets(PyObject* /*module*/, PyObject* /*unused*/) {
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi") &&
                    __builtin_cpu_supports("bmi2");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    return Py_BuildValue("[sss]", "avx512", "avx2", "baseline");
  }
  if (avx2) return Py_BuildValue("[ss]", "avx2", "baseline");
#endif
  return Py_BuildValue("[s]", "baseline");
}

}  // namespace

// NOLINTNEXTLINE(bugprone-reserved-identifier, readability-identifier-naming): Python looks for this name
PyMODINIT_FUNC PyInit__cpu() {
  static std::array<PyMethodDef, 2> functions = {{{"instruction_sets", instruction_sets, METH_NOARGS, nullptr}, {}}};
  static PyModuleDef definition = {
      PyModuleDef_HEAD_INIT, "_cpu", nullptr, 0, functions.data(), nullptr, nullptr, nullptr, nullptr};
  return PyModuleDef_Init(&definition);
}
