# Builds the controller slider: alone, through add_subdirectory, or as a Zephyr module.
if(ZEPHYR_CURRENT_MODULE_DIR AND COMMAND zephyr_library_named)
  zephyr_library_named(slider_controller)
  zephyr_library_sources(slider.c)
  zephyr_include_directories(.)
  return()
endif()

cmake_minimum_required(VERSION 3.20)
project(slider LANGUAGES C)

add_library(slider_controller STATIC slider.c slider.h)
add_library(nncodegen::slider ALIAS slider_controller)
set_target_properties(slider_controller PROPERTIES OUTPUT_NAME slider)
target_include_directories(slider_controller PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(slider_controller PRIVATE c_std_99)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
  enable_testing()
  add_executable(slider_self_test firmware/self_test.c)
  target_link_libraries(slider_self_test PRIVATE slider_controller)
  add_test(NAME self_test COMMAND slider_self_test)
endif()
