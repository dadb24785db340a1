# Both packages go beside the modules, in Slicer's one flat folder, with their templates, models and demo scans.
file(GLOB_RECURSE library_files CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} bayesreg/* bayesreg_slicer/*)
list(FILTER library_files EXCLUDE REGEX "(^|/)(__pycache__/|\\.)")

set(built_files)
foreach(file IN LISTS library_files)
  set(built ${CMAKE_BINARY_DIR}/${Slicer_QTSCRIPTEDMODULES_LIB_DIR}/${file})
  add_custom_command(
    OUTPUT ${built}
    COMMAND ${CMAKE_COMMAND} -E copy ${CMAKE_CURRENT_SOURCE_DIR}/${file} ${built}
    DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/${file}
    VERBATIM
    )
  list(APPEND built_files ${built})

  get_filename_component(folder ${file} DIRECTORY)
  install(FILES ${file} DESTINATION ${Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR}/${folder} COMPONENT RuntimeLibraries)
endforeach()

add_custom_target(BayesianRegistrationLibraries ALL DEPENDS ${built_files})
