from .augmented import AugmentedLagrangian
class Multigrid(AugmentedLagrangian): pass
