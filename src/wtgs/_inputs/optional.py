"""Libraries that only some inputs and results need."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}: pip install 'wtgs[{extra}]'") from error
