# nncodegen_add_controller(<target> PROBLEM <file> NETWORK <file>
#                          [FORMAT <format>] [OPTIONS <option>...] [DEPENDS <file>...])
#
# Certifies and generates a controller whenever its inputs change, and compiles it into <target>. The report
# is put beside the target's image. The build fails if the certificate does, or if it is stale.
# OPTIONS go to `nncodegen build`; DEPENDS names other files that the inputs refer to.
# Call it in the directory that creates <target>, once for each controller.

find_program(NNCODEGEN_EXECUTABLE nncodegen NO_CMAKE_FIND_ROOT_PATH REQUIRED)

function(nncodegen_add_controller target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "PROBLEM;NETWORK;FORMAT" "OPTIONS;DEPENDS")
  if(NOT arg_PROBLEM OR NOT arg_NETWORK OR arg_UNPARSED_ARGUMENTS)
    message(FATAL_ERROR "nncodegen_add_controller needs PROBLEM <file> and NETWORK <file>")
  endif()
  if(NOT arg_FORMAT)
    set(arg_FORMAT float32)
  endif()
  get_filename_component(problem "${arg_PROBLEM}" ABSOLUTE)
  get_filename_component(network "${arg_NETWORK}" ABSOLUTE)
  get_filename_component(stem "${problem}" NAME_WLE)
  string(MAKE_C_IDENTIFIER "${stem}" stem)

  set(folder "${CMAKE_CURRENT_BINARY_DIR}/${target}_${stem}")
  set(source "${folder}/firmware/nncodegen_controller.c")
  set(image "$<TARGET_FILE:${target}>")
  set(report "$<TARGET_FILE_DIR:${target}>/${target}.${stem}.report.html")
  set(inputs "${problem}" --network "${network}" --format "${arg_FORMAT}")

  # These files change only when their text does. The script removes the old image, so that a failure leaves
  # none beside a report that is not about it.
  file(GENERATE OUTPUT "${folder}.settings" CONTENT "${inputs};${arg_OPTIONS}\n")
  file(GENERATE OUTPUT "${folder}.remove-$<CONFIG>.cmake" CONTENT "file(REMOVE [[${image}]] [[${report}]])\n")
  add_custom_command(
    OUTPUT "${source}"
    COMMAND "${CMAKE_COMMAND}" -P "${folder}.remove-$<CONFIG>.cmake"
    COMMAND "${NNCODEGEN_EXECUTABLE}" build ${inputs} ${arg_OPTIONS} -o "${folder}"
    DEPENDS "${problem}" "${network}" ${arg_DEPENDS} "${folder}.settings"
    COMMENT "Certifying ${stem}"
    VERBATIM)

  # Dates can mislead, so every build compares hashes too.
  add_custom_target(${target}_${stem}_status
    COMMAND "${NNCODEGEN_EXECUTABLE}" status "${folder}" --problem ${inputs}
    DEPENDS "${source}"
    VERBATIM)
  add_dependencies(${target} ${target}_${stem}_status)

  target_sources(${target} PRIVATE "${source}")
  target_include_directories(${target} PUBLIC "${folder}" "${folder}/firmware")
  add_custom_command(TARGET ${target} POST_BUILD
    COMMAND "${CMAKE_COMMAND}" -E copy "${folder}/report.html" "${report}"
    VERBATIM)
endfunction()
