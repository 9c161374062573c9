from ._backtest import Backtest, backtest
from ._evaluate import evaluate, simplify
from ._fit import Fit, fit
from ._forecast import Forecast, forecast
from ._needs import Needs, needs
from ._solution import Solution
from ._solve import solve
from ._version import __version__
from .comparing.run import Comparison, compare
from .control.constraints import Coverage, Limit
from .control.draws import with_draws
from .control.limits.allocator import FeasibleSet, sort_and_fill
from .control.lowered.base import Observation
from .control.lowered.trajectory import Trajectory
from .control.measures import Measure
from .control.objective import Objective
from .control.outcomes import Outcome
from .control.plan import Plan
from .control.policy import AbstractPolicy, Controller
from .control.problem import Problem
from .control.sensitivity.gradients import check_gradients, loss_and_gradient
from .control.simulate import simulate
from .control.supply import Capacity, Stockpile, Supply
from .control.tiers.levels import Tiers
from .control.tiers.triggers import Triggers
from .errors import InputError, InputWarning
from .fitting.counts import Counts
from .io.networks.read_network import read_network
from .io.store.checkpoint import Checkpoint
from .io.tables.counts.read_counts import read_counts
from .io.tables.deliveries import read_deliveries
from .io.tables.plans import read_plan
from .io.text.files import File
from .learning.make_env import make_env
from .models.base import AbstractModel
from .models.declared.compartments import CompartmentModel
from .models.declared.demography import Ageing, Birth, Death
from .models.declared.transitions import Infection, Intervention, Progression, Shedding
from .models.drift import Drift
from .models.edge_based import EdgeBased
from .models.message_passing import MessagePassing
from .models.paper import TestingModel, VaccinationModel
from .models.schedule import Schedule
from .models.standard import Testing, Vaccination, standard_model
from .population.generators import barabasi_albert, stochastic_block
from .population.network import Network
from .population.population import Population
from .population.reproduction import kiss_r0, uncorrelated_r0
from .report.save import save_result
from .results.load import load_result
from .results.policies import load_policy, save_policy
from .results.told.simple_plan import SimplePlan
from .scenario.load import Scenario, load_scenario
from .solvers.augmented_lagrangian.solver import AugmentedLagrangian
from .solvers.base import AbstractSolver, Prices
from .solvers.interior_point.solver import InteriorPoint
from .solvers.learned.neural import NeuralControl
from .solvers.learned.q_learning import QLearning
from .solvers.pontryagin import PontryaginSweep
from .solvers.projected_gradient.solver import ProjectedGradient
from .solvers.rules import (
    AbstractRule,
    MostAtRiskFirst,
    MostContactsFirst,
    MostRemainingFirst,
    NoIntervention,
    Priority,
    Uniform,
)
from .solvers.status import Status
from .solvers.threshold import Threshold
from .solvers.tiers.calendar import TierSearch
from .solvers.tiers.rule import TriggerRule
from .solvers.tiers.thresholds import TriggerSearch
from .stochastic.lists.priority import PriorityList
from .stochastic.on_graph import OnGraph
from .stochastic.play import Outbreaks, play
from .stochastic.validate import Validation, validate
from .sweeps.run import sweep

__all__ = [
    "AbstractModel",
    "AbstractPolicy",
    "AbstractRule",
    "AbstractSolver",
    "Ageing",
    "AugmentedLagrangian",
    "Backtest",
    "Birth",
    "Capacity",
    "Checkpoint",
    "Comparison",
    "CompartmentModel",
    "Controller",
    "Counts",
    "Coverage",
    "Death",
    "Drift",
    "EdgeBased",
    "FeasibleSet",
    "File",
    "Fit",
    "Forecast",
    "Infection",
    "InputError",
    "InputWarning",
    "InteriorPoint",
    "Intervention",
    "Limit",
    "Measure",
    "MessagePassing",
    "MostAtRiskFirst",
    "MostContactsFirst",
    "MostRemainingFirst",
    "Needs",
    "Network",
    "NeuralControl",
    "NoIntervention",
    "Objective",
    "Observation",
    "OnGraph",
    "Outbreaks",
    "Outcome",
    "Plan",
    "PontryaginSweep",
    "Population",
    "Prices",
    "Priority",
    "PriorityList",
    "Problem",
    "Progression",
    "ProjectedGradient",
    "QLearning",
    "Scenario",
    "Schedule",
    "Shedding",
    "SimplePlan",
    "Solution",
    "Status",
    "Stockpile",
    "Supply",
    "Testing",
    "TestingModel",
    "Threshold",
    "TierSearch",
    "Tiers",
    "Trajectory",
    "TriggerRule",
    "TriggerSearch",
    "Triggers",
    "Uniform",
    "Vaccination",
    "VaccinationModel",
    "Validation",
    "__version__",
    "backtest",
    "barabasi_albert",
    "check_gradients",
    "compare",
    "evaluate",
    "fit",
    "forecast",
    "kiss_r0",
    "load_policy",
    "load_result",
    "load_scenario",
    "loss_and_gradient",
    "make_env",
    "needs",
    "play",
    "read_counts",
    "read_deliveries",
    "read_network",
    "read_plan",
    "save_policy",
    "save_result",
    "simplify",
    "simulate",
    "solve",
    "sort_and_fill",
    "standard_model",
    "stochastic_block",
    "sweep",
    "uncorrelated_r0",
    "validate",
    "with_draws",
]
