cmake_minimum_required(VERSION 3.18)
project(two_libraries C)

add_subdirectory(digits)
add_subdirectory(second)
add_executable(app main.c)
target_link_libraries(app PRIVATE digits second)
