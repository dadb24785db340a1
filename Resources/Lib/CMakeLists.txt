# Both packages go beside the modules, in Slicer's one flat folder, with their templates, models and demo scans.
file(GLOB_RECURSE library_files CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} bayesreg/* bayesreg_slicer/*)
list(FILTER library_files EXCLUDE REGEX "(^|/)(__pycache__/|\\.)")

foreach(file IN LISTS library_files)
  configure_file(${file} ${CMAKE_BINARY_DIR}/${Slicer_QTSCRIPTEDMODULES_LIB_DIR}/${file} COPYONLY)
  get_filename_component(folder ${file} DIRECTORY)
  install(FILES ${file} DESTINATION ${Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR}/${folder} COMPONENT RuntimeLibraries)
endforeach()
