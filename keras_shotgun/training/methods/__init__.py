"""The ways to solve an equation, in the order in which a fit tries them.

| Method | Function | Estimate of the residual | Optimizer |
|---|---|---|---|
| `FirstSolution` | a quadratic in x | its Taylor series along a path | Riccati's equation |
| `Profiles` | a sum of curves | shots on the curves' arguments | least squares |
| `PooledRounds` | the pooled network | shots on its features | Gauss-Newton |
| `SmallNetworkRounds` | a small gated network | exact derivatives | Gauss-Newton |
| `SoapBesideProfiles` | the curves, and a network for the rest | random shots | SOAP |
| `SoapRounds` | the usual network, or the user's | random shots | SOAP, or the user's |

To add one, subclass `Method` and list it here. The controller needs no change.
"""

from keras_shotgun.training.methods.base import Method
from keras_shotgun.training.methods.first_solution import FirstSolution
from keras_shotgun.training.methods.pooled import PooledRounds
from keras_shotgun.training.methods.profiles import Profiles, SoapBesideProfiles
from keras_shotgun.training.methods.small_network import SmallNetworkRounds
from keras_shotgun.training.methods.soap import SoapRounds

METHODS: tuple[type[Method], ...] = (
    FirstSolution,
    Profiles,
    PooledRounds,
    SmallNetworkRounds,
    SoapBesideProfiles,
    SoapRounds,
)
