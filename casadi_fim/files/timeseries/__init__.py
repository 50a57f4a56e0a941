"""Between a table's rows and the functions of time in a run."""
