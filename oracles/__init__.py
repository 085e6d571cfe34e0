"""One stage: its matrix form, its solvers, and an oracle for each ambiguity set."""
