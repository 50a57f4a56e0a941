"""A sample of the SBML Test Suite: each case passes, or is refused for what it holds."""

import csv
import tarfile

import pytest

import casadi_fim as cf
from tests.files.sbml.suite import check_case

REASONS = {
    "core": "is NaN",
    "event": "Only events at fixed times|delay function",
    "algebraic": "algebraic rule",
    "delay": "delay function",
    "fast": "fast reaction|algebraic rule",
    "comp": "package comp",
}
LEAST_PASSED = {"core": 179, "event": 13}


@pytest.fixture(scope="module")
def sample(shared_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sbml")
    with tarfile.open(shared_data / "sbml-test-suite" / "semantic-sample.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.mark.filterwarnings("ignore::casadi_fim.FimWarning")
@pytest.mark.parametrize("group", REASONS)
def test_a_case_passes_or_is_refused_by_name(sample, group):
    with (sample / "index.tsv").open() as file:
        cases = [row["case"] for row in csv.DictReader(file, delimiter="\t") if row["group"] == group]
    refused = []
    for case in cases:
        try:
            check_case(sample / case)
        except cf.FimError as error:
            refused.append(case)
            with pytest.raises(cf.FimError, match=REASONS[group]):
                raise error
    assert cases and len(cases) - len(refused) >= LEAST_PASSED.get(group, 0), refused
