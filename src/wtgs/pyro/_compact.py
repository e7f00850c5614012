"""Keeping a compact run's draws from `Predictive`, which would draw what they lack from its prior.

Pyro's runner returns plain tensors in a plain dict, and the model is the user's own. That leaves
`Predictive` itself, which is a torch module, and so runs torch's global hooks.
"""

import re
from functools import cache
from typing import Any

from pyro.infer import Predictive
from torch.nn.modules.module import register_module_forward_pre_hook

from wtgs._run.sites import COMPACT_DRAWS


def _refuse(module: Any, args: Any) -> None:
    if isinstance(module, Predictive):
        names = {re.sub("^wtgs_+", "", name) for name in module.posterior_samples}
        if "active_index" in names and names & {"active_value", "num_flips"} and "pip" not in names:
            raise ValueError(COMPACT_DRAWS)


@cache
def guard_predictive() -> None:
    register_module_forward_pre_hook(_refuse)
