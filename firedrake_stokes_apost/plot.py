"""Pictures. Each function draws on the axes `ax`, or on new ones, and returns them. All ranks must call it."""

from .reports.drawing.axes import save
from .reports.drawing.charts import convergence, effectivity, goals, shares
from .reports.drawing.flows import pressure, speed, streamlines
from .reports.drawing.pictures import cut, mesh

__all__ = ["convergence", "cut", "effectivity", "goals", "mesh", "pressure", "save", "shares", "speed", "streamlines"]
