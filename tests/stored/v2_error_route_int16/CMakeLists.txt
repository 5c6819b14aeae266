# Builds the controller plant: alone, through add_subdirectory, or as a Zephyr module.
if(ZEPHYR_CURRENT_MODULE_DIR AND COMMAND zephyr_library_named)
  zephyr_library_named(plant_controller)
  zephyr_library_sources(plant.c)
  zephyr_include_directories(.)
  return()
endif()

cmake_minimum_required(VERSION 3.20)
project(plant LANGUAGES C)

add_library(plant_controller STATIC plant.c plant.h)
add_library(nncodegen::plant ALIAS plant_controller)
set_target_properties(plant_controller PROPERTIES OUTPUT_NAME plant)
target_include_directories(plant_controller PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(plant_controller PRIVATE c_std_99)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
  enable_testing()
  add_executable(plant_self_test firmware/self_test.c)
  target_link_libraries(plant_self_test PRIVATE plant_controller)
  add_test(NAME self_test COMMAND plant_self_test)
endif()
