set(MODULE_NAME StructSIR)

set(MODULE_PYTHON_SCRIPTS
  ${MODULE_NAME}.py
  ${MODULE_NAME}Lib/__init__.py
  ${MODULE_NAME}Lib/demo.py
  ${MODULE_NAME}Lib/landmark_controls.py
  ${MODULE_NAME}Lib/landmarks.py
  ${MODULE_NAME}Lib/logic.py
  ${MODULE_NAME}Lib/maps.py
  ${MODULE_NAME}Lib/panel.py
  ${MODULE_NAME}Lib/points.py
  ${MODULE_NAME}Lib/preview.py
  ${MODULE_NAME}Lib/result.py
  ${MODULE_NAME}Lib/result_tables.py
  ${MODULE_NAME}Lib/run.py
  ${MODULE_NAME}Lib/samples.py
  ${MODULE_NAME}Lib/selftest.py
  ${MODULE_NAME}Lib/sequence_controls.py
  ${MODULE_NAME}Lib/sequence_result.py
  ${MODULE_NAME}Lib/sequence_run.py
  )

set(MODULE_PYTHON_RESOURCES
  Resources/Icons/${MODULE_NAME}.png
  Resources/UI/${MODULE_NAME}.ui
  )

slicerMacroBuildScriptedModule(
  NAME ${MODULE_NAME}
  SCRIPTS ${MODULE_PYTHON_SCRIPTS}
  RESOURCES ${MODULE_PYTHON_RESOURCES}
  WITH_GENERIC_TESTS
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT ${MODULE_NAME}.py)
endif()
