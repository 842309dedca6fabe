"""The methods that Xu and Zhang compare with, behind the interface of `ShotgunSolver`."""

from keras_shotgun.baselines.deep_bsde import DeepBSDESolver
from keras_shotgun.baselines.deep_martnet import DeepMartNetSolver
from keras_shotgun.baselines.diffusion_loss import DiffusionLossSolver
from keras_shotgun.baselines.fbsnn import FBSNNSolver
from keras_shotgun.baselines.pinn import PINNSolver
from keras_shotgun.baselines.sde_matching import SDEMatchingSolver

__all__ = [
    "DeepBSDESolver",
    "DeepMartNetSolver",
    "DiffusionLossSolver",
    "FBSNNSolver",
    "PINNSolver",
    "SDEMatchingSolver",
]
