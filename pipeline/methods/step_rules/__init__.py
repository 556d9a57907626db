"""Step rules: how an estimate of the gradient moves x."""

from pipeline.methods.step_rules.base import StepRule
from tasks.parts import discover

STEP_RULES = discover(__name__, StepRule)
