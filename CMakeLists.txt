cmake_minimum_required(VERSION 3.20.6...3.22.6 FATAL_ERROR)

project(BayesianRegistration)

# The catalog needs public addresses. Set this, and scm_url in BayesianRegistration.json, when the repository has one.
set(BayesianRegistration_URL "https://example.org/BayesianRegistration" CACHE STRING "The repository's web address")

set(EXTENSION_HOMEPAGE "${BayesianRegistration_URL}")
set(EXTENSION_CATEGORY "Registration")
set(EXTENSION_CONTRIBUTORS "The BayesianRegistration contributors")
set(EXTENSION_DESCRIPTION "Registers scans, and shows how far each part of the result can be trusted.")
set(EXTENSION_ICONURL "${BayesianRegistration_URL}/raw/main/BayesianRegistration.png")
set(EXTENSION_SCREENSHOTURLS "${BayesianRegistration_URL}/raw/main/docs/images/slicer-maps.png")
set(EXTENSION_DEPENDS "PyTorch")

find_package(Slicer REQUIRED)
include(${Slicer_USE_FILE})

add_subdirectory(Resources/Lib)
add_subdirectory(StructSIR)
add_subdirectory(GroupwiseBayes)
add_subdirectory(GPResample)

include(${Slicer_EXTENSION_GENERATE_CONFIG})
include(${Slicer_EXTENSION_CPACK})
