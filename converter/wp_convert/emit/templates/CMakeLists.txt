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
    # A board's own setting comes before the default in zephyr/Kconfig.
    if(CONFIG_MAIN_STACK_SIZE LESS 2048)
      message(WARNING "CONFIG_MAIN_STACK_SIZE is ${CONFIG_MAIN_STACK_SIZE}, too little to call net "
        "from main(). Set it to 4096 in prj.conf, or call net from a thread with such a stack.")
    endif()
  endif()
else()
  cmake_minimum_required(VERSION 3.13)
  set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)  # linking needs the firmware's own files
  project(net LANGUAGES CXX)

  # The compiler's flags choose the inner loops, so all languages must be told of the same CPU.
  # A project in C may have told only C, and few tell the assembler.
  set(cpu_flag " (-m(arch|cpu|abi|fpu|float-abi)=|--target=|-target +)[^ ]+| -mthumb| -mno-unaligned-access")
  if(NOT CMAKE_CXX_FLAGS MATCHES "-m(arch|cpu)=")
    string(REGEX MATCHALL "${cpu_flag}" flags " ${CMAKE_C_FLAGS}")
    string(APPEND CMAKE_CXX_FLAGS ${flags})
  endif()
  # The assembly is empty on other processors than Arm's.
  if(net_arm_sources AND NOT APPLE AND NOT WIN32)
    if(NOT CMAKE_ASM_COMPILER_TARGET)
      set(CMAKE_ASM_COMPILER_TARGET ${CMAKE_CXX_COMPILER_TARGET})
    endif()
    enable_language(ASM)
    string(REGEX MATCHALL "${cpu_flag}" flags " ${CMAKE_CXX_FLAGS}")
    string(APPEND CMAKE_ASM_FLAGS ${flags})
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
