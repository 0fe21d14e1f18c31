cpp = meson.get_compiler('cpp')
is_msvc = cpp.get_argument_syntax() == 'msvc'

xsimd_directory = run_command(
  python, '-c', 'import pythran; print(pythran.get_include())', check: true,
).stdout().strip()
core_includes = include_directories('.')
core_dependencies = [
  declare_dependency(compile_args: [(is_msvc ? '/I' : '-isystem') + xsimd_directory]),
  dependency('threads'),
]

# The kernels are compiled once for each instruction set. Oldest first: where the copies share an
# inline function of a library, the linker keeps the first, which every processor can run.
instruction_sets = [['baseline', []]]
dispatch_arguments = []
if host_machine.cpu_family() == 'x86_64'
  # GCC 12 warns falsely inside its own AVX-512 header.
  avx512 = ['-mavx512f', '-mavx512cd', '-mavx512dq', '-mfma']
  avx512 += cpp.get_supported_arguments('-Wno-maybe-uninitialized', '-Wno-uninitialized')
  instruction_sets += [
    ['avx2', is_msvc ? ['/arch:AVX2'] : ['-mavx2', '-mfma']],
    ['avx512', is_msvc ? ['/arch:AVX512'] : avx512],
  ]
  dispatch_arguments += '-DGLMFAST_X86'
endif

kernel_sources = files('kernels/joint_terms.cpp', 'kernels/passes.cpp', 'kernels/terms.cpp')
core_libraries = [
  static_library(
    'runtime', 'batch.cpp', 'conway_maxwell.cpp', 'correlations.cpp', 'dispatch.cpp', 'laplacian.cpp',
    'level_rank.cpp', 'levels.cpp', 'random_effects.cpp', 'strata.cpp', 'threads.cpp', 'tweedie.cpp',
    cpp_args: dispatch_arguments,
    dependencies: core_dependencies,
    gnu_symbol_visibility: 'hidden',
  ),
]
foreach instruction_set : instruction_sets
  core_libraries += static_library(
    instruction_set[0], kernel_sources,
    cpp_args: instruction_set[1] + ['-DGLMFAST_ISA=' + instruction_set[0]],
    dependencies: core_dependencies,
    gnu_symbol_visibility: 'hidden',
  )
endforeach

python.extension_module(
  '_core', 'bindings.cpp', 'distribution_bindings.cpp', 'equation_bindings.cpp',
  'group_bindings.cpp', 'mixed_bindings.cpp',
  link_whole: core_libraries,
  dependencies: [dependency('pybind11', include_type: 'system'), dependency('threads')],
  install: true,
  subdir: 'glmfast',
)

foreach name : ['_descent', '_lapack']
  python.extension_module(name, name + '.pyx', install: true, subdir: 'glmfast')
endforeach
