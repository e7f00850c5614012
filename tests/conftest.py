import contextlib
import importlib

import pytest


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a file on its first import of the day, and workers that race to do so fail."""
    with contextlib.suppress(ImportError):
        importlib.import_module("arviz")
