# CMake: add_subdirectory(this folder), then target_link_libraries(app PRIVATE net).
# ESP-IDF: put this folder in components/. Zephyr: add it to EXTRA_ZEPHYR_MODULES.
include(${CMAKE_CURRENT_LIST_DIR}/src/net.cmake)

if(ESP_PLATFORM)
  idf_component_register(SRCS ${net_sources} INCLUDE_DIRS src)
  target_compile_options(${COMPONENT_LIB} PRIVATE -O2)
elseif(ZEPHYR_CURRENT_MODULE_DIR)
  if(CONFIG_NET_WEIGHT_POOLS)
    zephyr_library_named(net_weight_pools)
    zephyr_library_sources(${net_sources} ${net_arm_sources})
    zephyr_include_directories(src)
  endif()
else()
  cmake_minimum_required(VERSION 3.13)
  project(net LANGUAGES CXX)

  include(CheckCXXSourceCompiles)
  set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
  check_cxx_source_compiles("static_assert(__ARM_ARCH_PROFILE == 'M', \"\");" net_IS_CORTEX_M)
  if(net_IS_CORTEX_M)
    enable_language(ASM)
    list(APPEND net_sources ${net_arm_sources})
  endif()

  add_library(net STATIC ${net_sources})
  target_include_directories(net PUBLIC src)
  target_compile_features(net PRIVATE cxx_std_11)
  target_compile_options(net PRIVATE
    "$<$<COMPILE_LANGUAGE:CXX>:-O2;-fno-exceptions;-fno-rtti;-ffunction-sections;-fdata-sections>")
  # It needs no C++ runtime, so a C program stays one.
  set(CMAKE_CXX_IMPLICIT_LINK_LIBRARIES "")
endif()
