"""Multistage decisions under uncertainty, from data, with proven lower and upper bounds."""

from ddp import shadowing as _shadowing  # noqa: F401  (first, before anything imports what may be hidden)

# isort: split
from ddp import graphs, plots
from ddp.bench import Benchmark, benchmark
from ddp.engine.checker import check_oracle
from ddp.engine.result import History, Progress, Result, Status
from ddp.engine.solve import Settings, solve
from ddp.engine.tree import TreeResult, solve_tree
from ddp.files.archive import load
from ddp.files.report import write_report
from ddp.files.sof.read import read_sof
from ddp.files.sof.result import write_sof_result
from ddp.files.sof.write import write_sof
from ddp.files.tables.read import read_samples
from ddp.files.tables.reshape import sample_paths, samples_by_stage
from ddp.modelling.convex import absolute, convex, maximum, minimum, norm, pos, sum_squares
from ddp.modelling.expression import Constraint, Expression
from ddp.modelling.model import Model
from ddp.modelling.stage import Stage, State
from ddp.modelling.topology import ROOT
from ddp.policies.answers import Decision, WorstCase
from ddp.policies.policy import Policy
from ddp.policies.simulation import Simulation
from ddp.processes.distance import nested_distance
from ddp.processes.risk import Risk, worst_case_risk
from ddp.rules.policy import RulePolicy
from ddp.rules.solve import RuleResult, solve_rules
from ddp.rules.weights import side_weights
from ddp.tuning.comparison import Comparison, compare
from ddp.tuning.scales import radius_scale
from ddp.tuning.validation import CrossValidation, cross_validate
from oracles.errors import Error, FormatError, InfeasibleError, ModelError, SolverError, UnboundedError
from oracles.nested import Nested
from oracles.problem import StageProblem
from oracles.protocols import Ambiguity, Answer, Oracle, Outcomes, Reweighting
from oracles.reweighting import CVaR, Entropic, Expectation, ModifiedChiSquared
from oracles.robust import Robust
from oracles.support import Box, Polyhedron
from oracles.wasserstein import Moment, Wasserstein

__all__ = [
    "Ambiguity",
    "Answer",
    "Benchmark",
    "Box",
    "CVaR",
    "Comparison",
    "Constraint",
    "CrossValidation",
    "Decision",
    "Entropic",
    "Error",
    "Expectation",
    "Expression",
    "FormatError",
    "History",
    "InfeasibleError",
    "Model",
    "ModelError",
    "ModifiedChiSquared",
    "Moment",
    "Nested",
    "Oracle",
    "Outcomes",
    "Policy",
    "Polyhedron",
    "Progress",
    "ROOT",
    "Result",
    "Reweighting",
    "Risk",
    "Robust",
    "RulePolicy",
    "RuleResult",
    "Settings",
    "Simulation",
    "SolverError",
    "Stage",
    "StageProblem",
    "State",
    "Status",
    "TreeResult",
    "UnboundedError",
    "Wasserstein",
    "WorstCase",
    "absolute",
    "benchmark",
    "check_oracle",
    "compare",
    "convex",
    "cross_validate",
    "graphs",
    "load",
    "maximum",
    "minimum",
    "nested_distance",
    "norm",
    "plots",
    "pos",
    "radius_scale",
    "read_samples",
    "read_sof",
    "sample_paths",
    "samples_by_stage",
    "side_weights",
    "solve",
    "solve_rules",
    "solve_tree",
    "sum_squares",
    "worst_case_risk",
    "write_report",
    "write_sof",
    "write_sof_result",
]
