"""Importing a framework, or saying which release of it to install."""

import importlib
import re
from importlib import metadata

OLDEST = {
    "jax": ("jax", "0.10"),
    "numpyro": ("numpyro", "0.22"),
    "torch": ("torch", "2.4"),
    "pyro": ("pyro-ppl", "1.9.1"),
}
"""By module, its distribution and the oldest release that the extras allow."""


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def require(user: str, extra: str, *modules: str) -> None:
    """Import the `modules` that `user` needs, and that an `extra` installs."""
    install = (
        f'Install wtgs with its `{extra}` extra, "wtgs[{extra}]": in a clone, '
        f'`pip install ".[{extra}]"`.'
    )
    for module in modules:
        (distribution, oldest), failure = OLDEST[module], None
        try:
            found = importlib.import_module(module).__version__
        except Exception as error:  # an old release may not import beside newer libraries
            installed = metadata.distributions(name=distribution)
            found, failure = next((one.version for one in installed), oldest), error
        if _release(found) < _release(oldest):
            raise ImportError(
                f"{user} needs {distribution}>={oldest}, but {found} is installed. {install}"
            ) from failure
        if isinstance(failure, ModuleNotFoundError):
            raise ModuleNotFoundError(
                f"{user} needs {failure.name}, which is not installed. {install}", name=failure.name
            ) from failure
        if failure is not None:
            raise failure
