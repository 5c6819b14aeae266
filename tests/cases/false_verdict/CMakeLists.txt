# Builds the controller pressure: alone, through add_subdirectory, as an ESP-IDF component or as a Zephyr module.
if(ZEPHYR_CURRENT_MODULE_DIR AND COMMAND zephyr_library_named)
  zephyr_library_named(pressure_controller)
  zephyr_library_sources(pressure.c)
  zephyr_include_directories(.)
  return()
endif()
# ESP-IDF reads this file twice, first as a script. A component that adds it as a subdirectory has another folder.
if(COMMAND idf_component_register AND (CMAKE_BUILD_EARLY_EXPANSION OR COMPONENT_DIR STREQUAL CMAKE_CURRENT_LIST_DIR))
  idf_component_register(SRCS pressure.c INCLUDE_DIRS .)
  return()
endif()

cmake_minimum_required(VERSION 3.20)
project(pressure LANGUAGES C)

add_library(pressure_controller STATIC pressure.c pressure.h)
add_library(nncodegen::pressure ALIAS pressure_controller)
set_target_properties(pressure_controller PROPERTIES OUTPUT_NAME pressure)
target_include_directories(pressure_controller PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(pressure_controller PRIVATE c_std_99)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
  enable_testing()
  add_executable(pressure_self_test firmware/self_test.c)
  target_link_libraries(pressure_self_test PRIVATE pressure_controller)
  add_test(NAME self_test COMMAND pressure_self_test)
endif()
