"""The sizes of a model's vectors in C, and the names of their entries."""

from casadi_fim.dynamics.model import Model
from casadi_fim.files.c_export.text import identifiers, string_literal
from casadi_fim.files.stored.models import names_of


def sizes(model: Model) -> dict[str, int]:
    return dict(zip(("nx", "nu", "np", "ns", "ny"), map(len, names_of(model).values()), strict=True))


def index_constants(model: Model, name: str) -> str:
    enums = []
    for group, names in names_of(model).items():
        first = len(model.parameter_names) if group == "setting" else 0  # They follow the parameters in p.
        lines = [
            f"    {name.upper()}_{group.upper()}_{tail} = {index}"
            + ("" if tail == original else f" /* {string_literal(original)} */")
            for index, (original, tail) in enumerate(zip(names, identifiers(names), strict=True), first)
        ]
        if lines:
            enums.append("enum {\n" + ",\n".join(lines) + "\n};\n")
    return "".join(enums)


def name_lists(model: Model, name: str) -> str:
    return "".join(
        f"const char *const {name}_{group}_names[] = {{{', '.join([*map(string_literal, names), '0'])}}};\n"
        for group, names in names_of(model).items()
    )
