"""Opening an SBML file, and refusing what cannot be an ODE model here."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from casadi_fim.errors import FimError
from casadi_fim.files.extras import import_extra
from casadi_fim.files.safe_xml import checked_xml

_PACKAGE = re.compile(r"\{http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+\}(?!required$)")
_WITHOUT_MATHEMATICS = ("layout", "render", "groups")
# libSBML's faults in annotations, notes, SBO terms, meta ids and the names of units. None changes an equation.
_COSMETIC_FAULTS = {*range(10401, 10405), *range(10801, 10806), 10308, 10309, 10311, *range(99401, 99408)}


@functools.cache
def libsbml() -> Any:
    return import_extra("libsbml", "sbml", "Reading SBML")


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Errors say where they arose."""
    try:
        yield
    except FimError as error:
        raise FimError(f"{place}: {error}") from None


def read_document(path: Path) -> Any:
    """libSBML's document. Its parts are valid only for as long as it is kept."""
    library, text = libsbml(), checked_xml(path)
    with within(path):
        with contextlib.suppress(ElementTree.ParseError):  # An undeclared prefix, which libSBML reports next.
            _refuse_packages(ElementTree.fromstring(text))
        document = library.readSBMLFromString(text)
        for fault in map(document.getError, range(document.getNumErrors())):
            if fault.getSeverity() >= library.LIBSBML_SEV_ERROR and fault.getErrorId() not in _COSMETIC_FAULTS:
                detail = fault.getMessage().strip().splitlines()[-1].strip()
                raise FimError(f"line {fault.getLine()} is not valid SBML. {fault.getShortMessage()}: {detail}")
        if document.getLevel() < 2:
            raise FimError("SBML level 1 is not supported. Convert the file to level 2 or 3.")
        if document.getModel() is None:
            raise FimError("the file holds no model.")
        _refuse_constraints_on_the_motion(document.getModel())
    return document


def _refuse_packages(root: ElementTree.Element) -> None:
    """A package that is declared but never used does no harm."""
    if (tag := root.tag.rpartition("}")[2]) != "sbml":
        raise FimError(f"this is not SBML: its first element is <{tag}>, not <sbml>.")
    for element in root.iter():
        for name in (element.tag, *element.attrib):
            if (used := _PACKAGE.match(name)) and used[1] not in _WITHOUT_MATHEMATICS:
                remedy = "Flatten the model" if used[1] == "comp" else "Export the model as core SBML"
                raise FimError(f"the SBML package {used[1]} is not supported. {remedy} first.")


def _refuse_constraints_on_the_motion(model: Any) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise FimError(
                f"line {rule.getLine()} has an algebraic rule, which is not supported. "
                "Solve it for its variable, and write that as an assignment rule."
            )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise FimError(
                f"{reaction.getId()} is a fast reaction, which is not supported. "
                'Set fast="false", and give it large rate constants.'
            )
