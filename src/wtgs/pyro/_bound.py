"""A Pyro model's density, and its derivatives, in torch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.distributions import biject_to

from wtgs._reading.density import Term
from wtgs._reading.sites import Shape, Values, unwrapped
from wtgs.pyro._tracing import Assign, gradients, isolated


def _term(message: Any) -> Term:
    fn, value, scale, mask = (message[key] for key in ("fn", "value", "scale", "mask"))
    if message["is_observed"] and (mask is not None or unwrapped(fn) is not fn):
        value = torch.as_tensor(value).nan_to_num(0.0)  # a masked NaN would reach the gradient
    scale = None if isinstance(scale, float) and scale == 1 else scale
    mask = torch.tensor(mask) if isinstance(mask, bool) else mask
    return Term(fn, value, message["is_observed"], scale, mask)


class Bound:
    """A model with its arguments. `like` has a tensor for each site, and `floats` for the rest."""

    xp: Any = torch

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, like: Values, floats: torch.Tensor
    ) -> None:
        self._run, self._like, self._floats = partial(model, *args, **kwargs), like, floats

    def tensors(self, tree: Any, like: torch.Tensor | None = None) -> Any:
        """NumPy arrays as tensors, in dicts by site and in tuples too."""
        if isinstance(tree, dict):
            return {name: self.tensors(x, self._like.get(name)) for name, x in tree.items()}
        if isinstance(tree, tuple):
            return getattr(tree, "_make", tuple)(map(self.tensors, tree))
        return (self._floats if like is None else like).new_tensor(np.asarray(tree))

    def terms(self, choose: Callable[[str, Any, Shape], Any]) -> dict[str, Term]:
        with isolated(), Assign(choose) as assign:
            self._run()
        return {name: _term(message) for name, message in assign.messages.items()}

    def transform(self, fn: Any) -> Any:
        return biject_to(fn.support)

    def discrete(self, name: str, value: Any) -> Any:
        return value.to(self._like[name].dtype)

    def sample(self, key: Any, number: int, fn: Any, shape: Shape) -> Any:
        return fn.sample()

    @torch.enable_grad()
    def value_and_grad(self, fn: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
        named = x if isinstance(x, dict) else {"": x}
        leaves = {name: value.detach().requires_grad_() for name, value in named.items()}
        value = torch.as_tensor(fn(leaves if named is x else leaves[""]))
        slopes = {name: torch.zeros_like(leaf) for name, leaf in leaves.items()}
        if value.requires_grad and leaves:
            found = torch.autograd.grad(value, [*leaves.values()], materialize_grads=True)
            slopes = dict(zip(leaves, found, strict=True))
        return value.detach(), slopes if named is x else slopes[""]

    @torch.enable_grad()
    def hessian_products(self, fn: Callable[[Any], Any], x: Any, vectors: Any) -> Any:
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(fn(x), x, create_graph=True, materialize_grads=True)
        return gradients(slope, x, vectors.numpy(force=True))
