from tests.files.sbml.conftest import interpreted  # noqa: F401
