# A drug taken by mouth, at two doses. The measurements are simulated: ka 1.3, clearance 2.8, volume 32, share 0.1.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
