"""The kinds of mechanism, one a file.

To add a kind, subclass `kernel.Kernel` in a new file, and register it below.
"""

from .additive import AdditiveKernel
from .classifier import ClassifierKernel
from .confounded import ConfoundedKernel
from .equation import EquationKernel
from .functional import FunctionalKernel
from .quantile import QuantileKernel
from .registry import register
from .repaired import RepairedKernel
from .revealing import CopyKernel, RevealingKernel
from .root import RootKernel
from .sampled import SampledKernel
from .unordered import UnorderedKernel

# From the most general to the most special: the last that recognises a mechanism gets it.
register(SampledKernel)
register(FunctionalKernel)
register(AdditiveKernel)
register(ClassifierKernel)
register(UnorderedKernel)
register(QuantileKernel)
register(RootKernel)
register(EquationKernel)
register(RepairedKernel)
register(CopyKernel)
register(RevealingKernel)
register(ConfoundedKernel)
