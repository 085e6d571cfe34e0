"""Multistage decisions under uncertainty, from data, with proven lower and upper bounds."""

from ddp.files.sof.read import read_sof
from ddp.files.sof.write import write_sof
from ddp.files.tables.read import read_samples
from ddp.files.tables.reshape import sample_paths, samples_by_stage
from ddp.modelling.convex import absolute, convex, maximum, minimum, norm, pos, sum_squares
from ddp.modelling.expression import Constraint, Expression
from ddp.modelling.model import Model
from ddp.modelling.stage import Stage, State
from ddp.modelling.topology import ROOT
from ddp.rules.policy import RulePolicy
from ddp.rules.solve import RuleResult, solve_rules
from ddp.rules.weights import side_weights
from oracles.errors import Error, FormatError, InfeasibleError, ModelError, SolverError, UnboundedError
from oracles.support import Box, Polyhedron
