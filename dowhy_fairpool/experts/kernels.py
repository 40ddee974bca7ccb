"""The two kinds that `checks.twins` tells apart by type."""

from ..adapters.kinds.additive import AdditiveKernel
from ..adapters.kinds.classifier import ClassifierKernel

__all__ = ["AdditiveKernel", "ClassifierKernel"]
