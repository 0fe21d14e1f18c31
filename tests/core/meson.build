# The kernels once more with eight lanes in plain C++, so that the tile shapes of AVX-512 are
# tested on every machine.
eight_lanes = static_library(
  'eight_lanes', kernel_sources,
  cpp_args: [
    '-DGLMFAST_ISA=eight_lanes', '-DXSIMD_WITH_EMULATED=1',
    '-DXSIMD_DEFAULT_ARCH=xsimd::emulated<512>',
  ],
  dependencies: core_dependencies,
)

core_tests = executable(
  'core_tests', 'core_tests.cpp',
  include_directories: core_includes,
  link_whole: core_libraries + [eight_lanes],
  dependencies: core_dependencies,
)
test('core', core_tests)
