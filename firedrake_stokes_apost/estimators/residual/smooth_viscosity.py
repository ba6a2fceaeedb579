"""The viscosity that the indicators differentiate: smooth in each cell, up to its facets."""

import numpy as np
import ufl

from ...coefficients.viscosity.field import Viscosity
from ...parallel.collectives import anywhere


class SmoothViscosity:
    """μ̃: the viscosity itself, but in a rough cell its harmonic mean."""

    def __init__(self, viscosity: Viscosity) -> None:
        geometry, samples = viscosity.geometry, viscosity.samples
        self.value = self.stiff = self.on_facets = viscosity.value
        self.is_constant_in_cells = True
        #: (μ − μ̃)²/μ, projected onto degree 2p − 2; None if no cell is rough.
        self.deviation = None
        if samples is None:
            return
        if viscosity.is_pointwise:  # it is only a weight then; see `IndicatorFields`
            self.value = self.stiff = geometry.cell_function(viscosity.in_cells)
            self.on_facets = ufl.max_value(self.value("+"), self.value("-"))
            self.is_constant_in_cells = False
            return
        is_constant = samples.rough | (samples.known.degree[0] == 0)
        has_rough = anywhere(geometry.comm, samples.rough)
        soft = np.where(samples.rough, samples.soft_means, samples.means)
        #: `stiff` is the same, but with the arithmetic mean in a rough cell.
        self.value = self.stiff = geometry.cell_function(samples.means)
        if has_rough:
            self.value = geometry.cell_function(soft)
            self.deviation = viscosity.in_dg(*samples.deviation())
        if anywhere(geometry.comm, ~is_constant):
            own = viscosity.one_sided
            is_mean = ufl.gt(geometry.cell_function(is_constant), 0.5)
            self.value, self.stiff = (ufl.conditional(is_mean, mean, own) for mean in (self.value, self.stiff))
            self.is_constant_in_cells = False
        #: μ_F on interior facets: the larger side's, but less if the weak part of a rough cell could give way.
        self.on_facets = ufl.max_value(self.stiff("+"), self.stiff("-"))
        if has_rough:
            softness = geometry.cell_function(1 / soft - 1 / samples.means)
            self.on_facets = 1 / (1 / self.on_facets + 2 * ufl.avg(softness))
