"""One chain of a model: the core's step, between updates of the model's other sites."""

from typing import Any

import numpy as np

from wtgs._reading import Reading
from wtgs._run import sites as _sites
from wtgs._run.sites import Sites
from wtgs.pyro._engine import Engine
from wtgs.pyro._others import Others


class Chain:
    """`sites` holds the current draw, in NumPy."""

    def __init__(
        self,
        reading: Reading,
        engine: Engine,
        others: Others | None,
        rng: np.random.Generator,
        num_warmup: tuple[int, int],
        params: Sites,
        constrained: bool,
    ) -> None:
        """`num_warmup` counts the chain's draws, and then the inner kernel's steps."""
        self._layout = reading.layout
        self._engine, self.others, self._rng = engine, others, rng
        self._slab, self._values = reading.slab, {}
        self._iteration = -num_warmup[0]
        self.divergences: list[int] = []
        _sites.check_shapes(reading, params, constrained, "initial_params")
        if others:
            self._values = others.place(rng, params, constrained)
            self._evaluated, self._slab = others.evaluate(self._values)
        position = _sites.to_position(np, reading, self._slab, params, constrained)
        self.state, self.draw = engine.init(rng, num_warmup[0], position)
        self._report()
        if others:
            others.setup(num_warmup[1], self._latent_values())

    def _report(self) -> None:
        layout, beta = self._layout, self.draw.position.beta
        noise = None
        if beta is not None and not layout.zero_excluded:
            noise = self._rng.standard_normal(len(beta), beta.dtype)
        self.sites = _sites.to_sites(np, layout, self.draw, self._slab, noise)
        self.sites |= {name: self._values[name] for name in layout.others}

    def _latent_values(self) -> dict[str, Any]:
        """Every latent site. A compact draw's vectors are filled in."""
        layout, draw = self._layout, self.draw
        values = {name: self.sites[name] for name, _ in layout.shapes if name in self.sites}
        if layout.indicator not in values:
            on, beta = np.zeros((2, np.prod(layout.shape(layout.indicator), dtype=int) + 1))
            on[draw.active_index], beta[draw.active_index] = 1, draw.active_value
            coefficients = on[:-1] * _sites.to_coefficients(layout, self._slab, beta[:-1])
            values[layout.indicator] = on[:-1].reshape(layout.shape(layout.indicator))
            values[layout.coefficient] = coefficients.reshape(layout.shape(layout.coefficient))
        return values

    def step(self) -> None:
        conditions = None
        if self.others:
            self._values = self._latent_values()
            if self.draw.refresh_next:
                self._values = self.others.step(self._rng, self._values, self._iteration >= 0)
                self._evaluated, self._slab = self.others.evaluate(self._values)
                if self.others.diverged and self._iteration >= 0:
                    self.divergences.append(self._iteration)
            conditions = _sites.to_conditions(
                self._layout, self._evaluated, self._slab, self._values
            )
        self.state, self.draw = self._engine.step(self._rng, self.state, conditions)
        self._iteration += 1
        self._report()
