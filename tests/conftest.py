import contextlib
import importlib
import os
import tempfile

import pytest

CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_configure(config):
    """One persistent cache of JAX's programs for all workers and their subprocesses.

    Runs share a program if their data have one shape and their options and lengths are the same.
    """
    if CACHE not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="wtgs-programs-")
        config.add_cleanup(folder.cleanup)
        os.environ[CACHE] = folder.name


@pytest.fixture
def no_compilation_cache(monkeypatch):
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    folder = os.environ[CACHE]
    monkeypatch.delenv(CACHE)
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a file on its first import of the day, and workers that race to do so fail."""
    with contextlib.suppress(ImportError):
        importlib.import_module("arviz")
