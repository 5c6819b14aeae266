# The example control loop around a controller that is certified as part of the build:
#
#   cmake -S . -B build --toolchain ../cmake/cortex-m4f.cmake -DPROBLEM=... -DNETWORK=... [-DFORMAT=int16]
#   cmake --build build
cmake_minimum_required(VERSION 3.20)
project(control_loop LANGUAGES C)

set(PROBLEM "" CACHE FILEPATH "The problem file")
set(NETWORK "" CACHE FILEPATH "The network file")
set(FORMAT float32 CACHE STRING "The number format")
set(PLANT simulated_plant.c CACHE STRING "The source that implements plant.h")
if(NOT BOARD_SOURCES)
  message(FATAL_ERROR "Choose a board: pass --toolchain with a file from ../cmake")
endif()

include(../cmake/Nncodegen.cmake)

add_executable(control_loop control_loop.c "${PLANT}" ${BOARD_SOURCES})
set_target_properties(control_loop PROPERTIES SUFFIX .elf)
target_include_directories(control_loop PRIVATE . "${BOARD_FOLDER}")
target_link_options(control_loop PRIVATE "-L${BOARD_FOLDER}" "-T${BOARD_LINKER_SCRIPT}")
target_link_libraries(control_loop PRIVATE gcc)

nncodegen_add_controller(control_loop PROBLEM "${PROBLEM}" NETWORK "${NETWORK}" FORMAT "${FORMAT}")
