"""Solvers for one stage problem, behind one interface, with every answer checked."""
