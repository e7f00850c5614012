"""The routes that sample a model through its own density: regression and general."""
