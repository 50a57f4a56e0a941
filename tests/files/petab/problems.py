"""Small PEtab problems about a decay, S = 3 exp(-k t)."""

from tests.files.sbml.models import DECAY, write_sbml

MEASURED = "observableId|simulationConditionId|time|measurement"
ESTIMATED = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
TABLES = {
    "parameters": [ESTIMATED, "k|log10|0.01|10|0.5|1"],
    "conditions": ["conditionId", "c"],
    "observables": ["observableId|observableFormula|noiseFormula", "y|S|0.1"],
    "measurements": [MEASURED, "y|c|1|1.7", "y|c|2|1.2"],
}
PROBLEM = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def write_problem(folder, model=DECAY, problem=PROBLEM, encoding="utf-8", **tables):
    """A table is a list of lines, with | for a tab."""
    write_sbml(folder / "model.xml", **model)
    for name, lines in (TABLES | tables).items():
        (folder / f"{name}.tsv").write_text("\n".join(lines).replace("|", "\t"), encoding=encoding)
    (folder / "problem.yaml").write_text(problem, encoding=encoding)
    return folder / "problem.yaml"
