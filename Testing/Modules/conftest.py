"""Starts the harness before the tests are collected, so that they can import `bayesreg_slicer` at the top."""

import pytest

import SlicerHarness

_application = SlicerHarness.start()


@pytest.fixture
def application():
    """Slicer with an empty scene. An exception in any Qt slot or scene observer fails the test."""
    _application.reset()
    yield _application
    _application.reset()
    _application.raise_slot_errors()
