"""Pictures. Each function draws on the axes `ax`, or on new ones, and returns them. All ranks must call it."""

from .reports.axes import save
from .reports.charts import convergence, effectivity, goals, shares
from .reports.pictures import cut, mesh, streamlines

__all__ = ["convergence", "cut", "effectivity", "goals", "mesh", "save", "shares", "streamlines"]
