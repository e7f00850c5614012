import os

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    # Compilation is most of the quick suite's time, and these emitters take a third less of it.
    # The slow suite runs XLA as users do.
    if config.option.markexpr == "not slow":
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()
