"""Memory, placement and time for a recipe, from the models' configs alone. Imports no torch."""

from motab_train.planning.memory import Machine
from motab_train.planning.models import check_access
from motab_train.planning.plan import Plan, make_plan

__all__ = ["Machine", "Plan", "check_access", "make_plan"]
