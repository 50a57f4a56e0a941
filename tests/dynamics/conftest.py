from tests.numerics.conftest import engine

__all__ = ["engine"]
