"""A run from start to finish: training, stored runs, the solution, its export and its audit."""
