cmake_minimum_required(VERSION 3.18)
project(tomoflow LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels use GNU vector extensions; build them with GCC or Clang.")
endif()

set(CMAKE_CXX_STANDARD 17)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(Threads REQUIRED)
find_package(nanobind CONFIG REQUIRED)

option(SANITIZE "Build under AddressSanitizer and UBSan" OFF)
set(CHECKS -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)

# One module for each instruction set: in a shared one, the linker could pick the AVX-512 copy of
# an inline function for a processor that lacks it.
function(add_kernels lanes)
  nanobind_add_module(_${lanes} NOMINSIZE ops/cpu/module.cpp)
  target_compile_definitions(_${lanes} PRIVATE TF_NAME=_${lanes})
  target_compile_options(_${lanes} PRIVATE -O2 -ffp-contract=fast -fno-math-errno ${ARGN})
  if(SANITIZE)
    target_compile_options(_${lanes} PRIVATE -O0 ${CHECKS})
    target_link_options(_${lanes} PRIVATE ${CHECKS})
  endif()
  target_link_libraries(_${lanes} PRIVATE Threads::Threads)
  install(TARGETS _${lanes} LIBRARY DESTINATION tomoflow/backends)
endfunction()

# The CUDA kernels are compiled where they are first used.
install(DIRECTORY ops DESTINATION tomoflow/backends PATTERN cpu EXCLUDE)

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(avx2 -mavx2 -mfma -mtune=skylake)
  add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512)
endif()
