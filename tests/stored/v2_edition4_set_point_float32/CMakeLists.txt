# Builds the controller boost_converter: alone, through add_subdirectory, as an ESP-IDF component or as a Zephyr module.
if(ZEPHYR_CURRENT_MODULE_DIR AND COMMAND zephyr_library_named)
  zephyr_library_named(boost_converter_controller)
  zephyr_library_sources(boost_converter.c)
  zephyr_include_directories(.)
  return()
endif()
# ESP-IDF reads this file twice, first as a script. A component that adds it as a subdirectory has another folder.
if(COMMAND idf_component_register AND (CMAKE_BUILD_EARLY_EXPANSION OR COMPONENT_DIR STREQUAL CMAKE_CURRENT_LIST_DIR))
  idf_component_register(SRCS boost_converter.c INCLUDE_DIRS .)
  return()
endif()

cmake_minimum_required(VERSION 3.20)
project(boost_converter LANGUAGES C)

add_library(boost_converter_controller STATIC boost_converter.c boost_converter.h)
add_library(nncodegen::boost_converter ALIAS boost_converter_controller)
set_target_properties(boost_converter_controller PROPERTIES OUTPUT_NAME boost_converter)
target_include_directories(boost_converter_controller PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(boost_converter_controller PRIVATE c_std_99)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
  enable_testing()
  add_executable(boost_converter_self_test firmware/self_test.c)
  target_link_libraries(boost_converter_self_test PRIVATE boost_converter_controller)
  add_test(NAME self_test COMMAND boost_converter_self_test)
endif()
