# What `pip install` builds: the host plugin and the cycle meter. Firmware uses tflm_ops/ instead.
cmake_minimum_required(VERSION 3.18)
project(weight_pools LANGUAGES NONE)

install(DIRECTORY tflm_ops platformio_project DESTINATION wp_convert
        PATTERN .pio EXCLUDE PATTERN generated EXCLUDE)

# Training and converting need no compiler, so its lack is reported by the step that does.
if(NOT WIN32)
  include(CheckLanguage)
  check_language(CXX)
endif()
if(WIN32 OR NOT CMAKE_CXX_COMPILER)
  return()
endif()
enable_language(CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_subdirectory(tflm_ops)

add_library(wp_tflm_plugin MODULE tflm_ops/host/plugin.cc)
target_include_directories(wp_tflm_plugin PRIVATE tflm_ops/host/include)
target_link_libraries(wp_tflm_plugin PRIVATE weight_pools::ops)

set(METER converter/wp_runtime/native)
add_library(wp_meter MODULE ${METER}/meter.cc ${METER}/timing.cc ${METER}/dual_issue.cc)

set_target_properties(wp_tflm_plugin wp_meter PROPERTIES PREFIX "" SUFFIX ".so")
install(TARGETS wp_tflm_plugin wp_meter DESTINATION wp_runtime)
