"""The kinds of warning. Each is a subclass of `StokesWarning`, with a `code` that later releases keep.

Filter one as any other category: ``warnings.filterwarnings("ignore", category=fsa.warnings.FacetedWall)``.
docs/reference/warnings.md says what to do about each. This module needs no Firedrake.
"""

from .exceptions import Diagnostic as Diagnostic
from .exceptions import InputError, nearest
from .exceptions import StokesWarning as StokesWarning

# Settings and the machine


class AmbiguousNumber(StokesWarning):
    """A count such as 50.000 was read as 50, or a unit is spelt like a constant."""

    code = "ambiguous-number"


class MisplacedSetting(StokesWarning):
    """A constant or a region in a case file is named like a setting."""

    code = "misplaced-setting"


class GuessedEncoding(StokesWarning):
    """A case file, or the names in a mesh file, are not UTF-8."""

    code = "guessed-encoding"


class CheckpointDiffers(StokesWarning):
    """A resumed run follows its checkpoint where a new run would differ, or cannot compare a formula with it."""

    code = "checkpoint-differs"


class UnlockedFolder(StokesWarning):
    """The results folder cannot be locked."""

    code = "unlocked-folder"


class LowMemory(StokesWarning):
    """The guaranteed bound may need more memory than is free."""

    code = "low-memory"


class UntestedFiredrake(StokesWarning):
    """This Firedrake is newer than the one that the library was tested with, or has no version."""

    code = "untested-firedrake"


# The mesh file


class MissingTags(StokesWarning):
    """The mesh file's boundary tags could not be read."""

    code = "missing-tags"


class AmbiguousTags(StokesWarning):
    """A tag or a name may stand for other facets than its author meant."""

    code = "ambiguous-tags"


class StrayFacets(StokesWarning):
    """Tagged facets lie outside the cells, and are ignored."""

    code = "stray-facets"


class InteriorFacets(StokesWarning):
    """Tagged facets lie inside the fluid, which passes through them."""

    code = "interior-facets"


class PartialMesh(StokesWarning):
    """The file may be one piece of a partitioned mesh."""

    code = "partial-mesh"


class MeshUnits(StokesWarning):
    """A mesh's lengths, or a geometry's parameter, may be in other units than was meant."""

    code = "mesh-units"


class FusedGap(StokesWarning):
    """OpenCASCADE has closed a gap that is small against its tolerance."""

    code = "fused-gap"


class IgnoredSetting(StokesWarning):
    """A geometry asks for what it does not get, or `size` does not reach all of it."""

    code = "ignored-setting"


class Remeshed(StokesWarning):
    """A geometry was meshed anew, without its own meshing commands."""

    code = "remeshed"


class PeriodicJoined(StokesWarning):
    """The sides that the file links were joined, though `periodic` was not given."""

    code = "periodic-joined"


class PeriodicIgnored(StokesWarning):
    """The file's periodic links are ignored, so those sides are ordinary boundaries."""

    code = "periodic-ignored"


class PeriodicFunction(StokesWarning):
    """A Function from the joined mesh is used on the mesh without its links."""

    code = "periodic-function"


# The geometry


class FacetedWall(StokesWarning):
    """The facets miss a curved wall, and η does not see the gap."""

    code = "faceted-wall"


class FacetedRim(StokesWarning):
    """The facets miss the curved rim between two conditions."""

    code = "faceted-rim"


class FacetedInterface(StokesWarning):
    """The facets miss the curved interface round a region."""

    code = "faceted-interface"


class LostCurvature(StokesWarning):
    """Firedrake refined a curved mesh, and made its cells straight."""

    code = "lost-curvature"


class MovedVertices(StokesWarning):
    """Vertices lay off their declared shape, and were moved onto it."""

    code = "moved-vertices"


class UnprojectedVertices(StokesWarning):
    """New vertices could not be put on Netgen's surfaces."""

    code = "unprojected-vertices"


class TangledCells(StokesWarning):
    """Tangled curved cells were flattened, which moved the wall."""

    code = "tangled-cells"


class BulgingCells(StokesWarning):
    """Curved cells bulge by more than half their thickness."""

    code = "bulging-cells"


class SlightBend(StokesWarning):
    """Slip walls or ports meet at nearly a straight or a right angle, where the flow sticks."""

    code = "slight-bend"


# The problem and its data


class DefaultStress(StokesWarning):
    """A slip wall is curved, so the form of the stress matters, and none was given."""

    code = "default-stress"


class MissingForce(StokesWarning):
    """The force is given by region, and is zero in a region that has none."""

    code = "missing-force"


class FreeMotion(StokesWarning):
    """The conditions leave a rigid motion free, and it was removed."""

    code = "free-motion"


class UnresolvedData(StokesWarning):
    """Quadrature cannot resolve the force, the boundary data or a term's coefficient."""

    code = "unresolved-data"


class SampledData(StokesWarning):
    """Data can only be sampled, so a jump or a narrow feature would go unseen."""

    code = "sampled-data"


class UnbalancedFlux(StokesWarning):
    """Inflow and outflow differ on this mesh, and were made equal."""

    code = "unbalanced-flux"


class VelocityJump(StokesWarning):
    """The boundary velocity jumps, so the flow has infinite energy and η does not fall."""

    code = "velocity-jump"


class ForceJump(StokesWarning):
    """The force jumps, inside cells or across facets, which the theorem does not cover."""

    code = "force-jump"


class SingularForce(StokesWarning):
    """The curl of the force is not square integrable, so η is not pressure-robust there."""

    code = "singular-force"


class ViscosityJump(StokesWarning):
    """The viscosity jumps inside cells, so the flow converges slowly."""

    code = "viscosity-jump"


class UnresolvedViscosity(StokesWarning):
    """The viscosity varies too fast for some cells, which are then too stiff."""

    code = "unresolved-viscosity"


class Checkerboard(StokesWarning):
    """A stiff zone touches another, or a wall, in just a point or an edge."""

    code = "checkerboard"


# The results


class Locking(StokesWarning):
    """A stiff zone moves, and its curved cells slow it."""

    code = "locking"


class RoundOff(StokesWarning):
    """A high contrast in the viscosity, or very flat cells, let round-off show in the pressure."""

    code = "round-off"


class UnboundedStress(StokesWarning):
    """A force or a pressure beside a jump of the boundary velocity may have no finite value."""

    code = "unbounded-stress"


class ReynoldsNumber(StokesWarning):
    """With the case's density, the flow is too fast for Stokes' equations."""

    code = "reynolds-number"


class ShallowModel(StokesWarning):
    """A shallow channel is solved in its plane, and that model's error may exceed the error bars."""

    code = "shallow-model"


class PointBeyondWall(StokesWarning):
    """A point lies just beyond a curved wall, and gets the values on that wall."""

    code = "point-beyond-wall"


class NotGuaranteed(StokesWarning):
    """A bound or a goal's interval is only estimated, wholly or in part."""

    code = "not-guaranteed"


class LooseBound(StokesWarning):
    """The guaranteed bound holds, but may be far above the error."""

    code = "loose-bound"


class NotGalerkin(StokesWarning):
    """Another solver's velocity is no Galerkin solution, or could not be checked."""

    code = "not-galerkin"


class OtherEstimator(StokesWarning):
    """The estimator that was asked for does not cover another solver's velocity, so the run took one that does."""

    code = "other-estimator"


class ProjectedVelocity(StokesWarning):
    """A Lagrange velocity on curved cells was replaced by a divergence-free one."""

    code = "projected-velocity"


class AveragedReconstruction(StokesWarning):
    """On curved cells the reconstruction is not exactly divergence-free."""

    code = "averaged-reconstruction"


class InexactError(StokesWarning):
    """The error against the exact solution is not integrated to 0.1%."""

    code = "inexact-error"


class FlatCells(StokesWarning):
    """Flat cells may make η far larger than the error."""

    code = "flat-cells"


class StoppedEarly(StokesWarning):
    """A run ended before it met a stopping rule."""

    code = "stopped-early"


class UnreachableGoal(StokesWarning):
    """Refinement cannot bring a goal to its tolerance."""

    code = "unreachable-goal"


class ErrorBarTooSmall(StokesWarning):
    """A goal's value has left the error bar of an earlier step."""

    code = "error-bar-too-small"


class UncertainErrorBar(StokesWarning):
    """A goal's error bar rests on the next degree, which is hardly better or could not be solved for."""

    code = "uncertain-error-bar"


#: The library's own kinds, by their codes.
KINDS: dict[str, type[StokesWarning]] = {
    kind.code: kind for kind in StokesWarning.__subclasses__() if kind.__module__ == __name__
}


def kind_of(code: str) -> type[StokesWarning]:
    """The library's kind of warning that has this code."""
    if not isinstance(code, str) or code not in KINDS:
        hint = nearest(code, KINDS) or f" The codes are {', '.join(sorted(KINDS))}."
        raise InputError(f"no warning has the code {code!r}.{hint}")
    return KINDS[code]
