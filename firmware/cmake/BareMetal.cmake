# What the boards' toolchain files share.
set(CMAKE_SYSTEM_NAME Generic)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_C_FLAGS_INIT "${BOARD_FLAGS} -O2 -ffreestanding -ffunction-sections -fdata-sections")
set(CMAKE_EXE_LINKER_FLAGS_INIT "-nostdlib -Wl,--gc-sections")
find_program(CMAKE_C_COMPILER NAMES ${BOARD_COMPILERS} REQUIRED)

get_filename_component(BOARD_FOLDER "${CMAKE_CURRENT_LIST_DIR}/../boards" ABSOLUTE)
set(BOARD_SOURCES "${BOARD_FOLDER}/start.c" "${BOARD_FOLDER}/${BOARD_CORE}.c" "${BOARD_FOLDER}/${BOARD_NAME}.c")
set(BOARD_LINKER_SCRIPT "${BOARD_FOLDER}/${BOARD_NAME}.ld")
