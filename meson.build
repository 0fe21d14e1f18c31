project(
  'glmfast',
  'c', 'cpp', 'cython',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'cpp_std=c++17', 'warning_level=2', 'b_ndebug=if-release'],
)

python = import('python').find_installation(pure: false)

subdir('src/_core')
if get_option('core_tests')
  subdir('tests/core')
endif

install_subdir(
  'src/glmfast',
  install_dir: python.get_install_dir(),
  exclude_directories: ['__pycache__'],
)
