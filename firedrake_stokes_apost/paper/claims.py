"""What the paper reports, each with a test of our own and the value that was measured."""

from ..reports.study import Study
from .singular import singular_claims
from .smooth import smooth_claims
from .verdicts import Claim


def claims(studies: dict[str, Study]) -> list[Claim]:
    """Every claim, judged on the studies of `experiments`."""
    return smooth_claims(studies) + singular_claims(studies)
