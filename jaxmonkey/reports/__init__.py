"""What a study found, and the statistics, tables, plots and pages made from it. Nothing here runs one."""
