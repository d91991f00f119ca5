"""The `macgym` command, comparisons, studies, sweeps, plots and the report."""
