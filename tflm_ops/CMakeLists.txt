# add_subdirectory(tflm_ops), then target_link_libraries(app PRIVATE weight_pools::ops).
cmake_minimum_required(VERSION 3.18)
project(weight_pools_ops LANGUAGES CXX)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.cc)
if(NOT MSVC AND NOT APPLE)
  if(NOT CMAKE_ASM_COMPILER_TARGET)
    set(CMAKE_ASM_COMPILER_TARGET ${CMAKE_CXX_COMPILER_TARGET})
  endif()
  enable_language(ASM)
  file(GLOB_RECURSE loops CONFIGURE_DEPENDS src/*.S)
  list(APPEND sources ${loops})
  # The CPU flags decide whether the Thumb-2 loops exist, so both languages must see the same.
  # Only those are copied, as GCC refuses others, such as --specs, the second time.
  string(REGEX MATCHALL " (-m|-D|--target=|-target +)[^ ]+" cpu_flags " ${CMAKE_CXX_FLAGS}")
  string(APPEND CMAKE_ASM_FLAGS ${cpu_flags})
endif()

add_library(weight_pools_ops STATIC ${sources})
add_library(weight_pools::ops ALIAS weight_pools_ops)
target_include_directories(weight_pools_ops PUBLIC src)
target_compile_features(weight_pools_ops PUBLIC cxx_std_11)
