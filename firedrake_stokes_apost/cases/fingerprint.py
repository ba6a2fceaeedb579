"""Tells whether a checkpoint belongs to a case."""

import hashlib
import json
import re
from typing import Any

import numpy as np

from manufactured import parse
from manufactured.rheology import Law, coefficients_of

from ..coefficients.default_stress import with_stress_for
from ..elements.bernstein import lattice
from ..meshes.geometry import centroids, is_periodic
from ..meshes.regions import Regions
from ..meshes.tags import BoundaryTags
from ..parallel.collectives import total
from ..problem.stokes import StokesProblem
from .casefile import Case

#: The parser rounds a deeply nested number to more digits than this. Some checkpoints hold such a number unrounded.
_ROUNDED = re.compile(r"\.[0-9]{50}")
#: A formula with such a number has at least this many brackets.
_BRACKETS = 6


def named(key: str, value: Any) -> dict[str, Any]:
    """The case's viscosity, force or resistance: its one value, or that of each region, by what a message calls it."""
    return {f"{region} in [{key}]": part for region, part in value.items()} if isinstance(value, dict) else {key: value}


def formulas_of(case: Case) -> dict[str, list[str]]:
    vectors = named("force", case.force) | {f"{kind} {key}": data for key, (kind, data) in case.boundary.items()}
    scalar_first = ("pressure ", "friction ", "slip_length ")
    vectors |= {
        name: [parse(own[0], case.constants), *own[1:]]
        for name, own in vectors.items()
        if own and name.startswith(scalar_first)
    }
    scalars = {} if isinstance(case.viscosity, float) else named("viscosity", case.viscosity)
    scalars |= {} if case.resistance is None else named("resistance", case.resistance)
    scalars |= {} if case.depth is None else {"depth": case.depth}
    for name, value in scalars.items():
        parts = coefficients_of(value).values() if isinstance(value, Law) else [value]
        vectors[name] = [parse(part, case.constants) for part in parts]
    return {name: list(map(str, vector or ())) for name, vector in vectors.items()}


def fingerprint_of(case: Case, problem: StokesProblem, tags: BoundaryTags) -> str:
    """What a resumed run must share with the first: all but the stopping rule, the goals, the solver and the output."""
    geometry = tags.geometry
    cells = centroids(tags.geometry.vertices)
    stress = with_stress_for(problem, geometry)[0].stress
    rows = [cells]
    for tag in tags.tags:  # a tagged facet is known by its cell and the vertex opposite it
        cell, facet = tags.mask(tag).nonzero()
        rows.append(np.column_stack([cells[cell], geometry.vertices[cell, facet], np.full(len(cell), tag)]))
    if geometry.order > 1:
        # Where each edge's middle goes. Its last digits depend on how the vertices are numbered.
        middles = geometry.maps[geometry.curved].offsets_at(lattice(geometry.dimension + 1, 2)[0])
        bends = [geometry.order, f"{total(geometry.comm, middles**2):.5e}"]
    by_region = any(isinstance(own, dict) for own in (case.viscosity, case.force, case.resistance))
    if by_region:
        regions = Regions(geometry)
        rows += [np.column_stack([cells[own], np.full(own.sum(), tag)]) for tag, own in regions.members.items()]
    digests = [
        int.from_bytes(hashlib.sha256(row.astype("<f8").tobytes()).digest()[:8]) for part in rows for row in part
    ]
    settings = [case.viscosity, {key: value for key, value in case.method.items() if key != "solver"}, tags.names]
    # These are left out where they can be, which keeps the fingerprints of format 1.
    settings += [regions.names] if by_region else []
    settings += [stress] if stress != "gradient" else []
    settings += ["periodic"] if is_periodic(geometry.mesh) else []
    settings += bends if geometry.order > 1 else []
    return json.dumps(
        {"mesh": geometry.comm.allreduce(sum(digests)) % 2**64, "problem": settings, "formulas": formulas_of(case)},
        sort_keys=True,
        default=repr,  # for a law
    )


def _unpadded(fingerprint: str) -> str:
    """Strip the blanks from names. A checkpoint may hold them as the mesh file pads them."""
    return re.sub(' +"', '"', fingerprint)


def incomparable(fingerprint: str, stored: str) -> list[str]:
    """The names of the formulas that have a rounded number in `fingerprint`, and may have it exact in `stored`."""
    own, theirs = (json.loads(_unpadded(text))["formulas"] for text in (fingerprint, stored))
    exact = [name for name, formula in theirs.items() if not _ROUNDED.search(str(formula))]
    return [name for name in exact if str(theirs[name]).count("(") >= _BRACKETS and _ROUNDED.search(str(own.get(name)))]


def agree(fingerprint: str, stored: str) -> bool:
    """Whether both are of one run, as far as they can be compared."""
    own, theirs = (json.loads(_unpadded(text)) for text in (fingerprint, stored))
    for name in incomparable(fingerprint, stored):
        own["formulas"][name] = theirs["formulas"][name]
    return own == theirs
