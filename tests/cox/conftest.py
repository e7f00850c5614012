from tests.frameworks import fw  # noqa: F401
