"""What an equation is: `PDE`, its adapter, its operator and its transforms."""

from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import Field, State, evaluate, gradient_of
from keras_shotgun.problem.transforms.family import adapted

__all__ = ["Field", "PDE", "PDEAdapter", "State", "adapted", "evaluate", "gradient_of"]
