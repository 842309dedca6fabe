"""Ready-made equations, and the log transform of any equation."""

from keras_shotgun.pdes.allen_cahn import AllenCahn
from keras_shotgun.pdes.decisions import BermudanMaxCall, MertonPortfolio, UncertainVolatility
from keras_shotgun.pdes.hjb import HJB, AnisotropicHJB
from keras_shotgun.pdes.linear_quadratic import LinearQuadratic
from keras_shotgun.pdes.manufactured import BenderZhang, Burgers, ReactionDiffusion
from keras_shotgun.pdes.options import GeometricBasket, MaxCall
from keras_shotgun.pdes.pricing import BlackScholesBarenblatt, DefaultRisk, DifferentRates
from keras_shotgun.problem.transforms.log import LogTransform

__all__ = [
    "HJB",
    "AllenCahn",
    "AnisotropicHJB",
    "BenderZhang",
    "BermudanMaxCall",
    "BlackScholesBarenblatt",
    "Burgers",
    "DefaultRisk",
    "DifferentRates",
    "GeometricBasket",
    "LinearQuadratic",
    "LogTransform",
    "MaxCall",
    "MertonPortfolio",
    "ReactionDiffusion",
    "UncertainVolatility",
]
