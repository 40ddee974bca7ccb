"""What one expert believes.

`adapters` turns an expert's own description into a gcm model. Each variable has a `Mechanism`, from
`families` or `wrappers`, which `gcm_adapter` presents to gcm. An `Expert` is a checked, private
copy of a model, and `walk` runs its mechanisms down the graph.

To add a family, subclass `Mechanism` in a new file of `families`, and register it below.
"""

from .families.additive import Additive
from .families.boosted import Boosted
from .families.categorical import Categorical
from .families.equation import EquationMechanism
from .families.quantile import Quantile
from .families.root import Marginal
from .families.two_part import TwoPart
from .registry import register
from .wrappers.confounded import Confounded
from .wrappers.repaired import Repaired
from .wrappers.revealing import Revealing

# The simplest come first: in the default fit, a later family must be clearly better to be chosen.
register(Marginal)
register(Additive)
register(Categorical)
register(Quantile)
register(TwoPart)
register(Boosted)
register(EquationMechanism)
register(Repaired)
register(Revealing)
register(Confounded)
