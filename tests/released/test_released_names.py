"""Every released name, parameter and flag is still there. New ones may join them."""

import pytest
from recording import FIRST, RELEASES, SECOND, flags, names, stored

import manufactured

pytestmark = pytest.mark.quick

NAMES = {release: stored(release, "names.json") for release in RELEASES}
#: Defaults that changed on purpose.
CORRECTED = {
    # There are still 25 streamlines, unless they would merge into a band.
    (FIRST, "firedrake_stokes_apost.plot.streamlines"): {"count=25": "count=None"},
    # Linked sides are still joined, but with a warning.
    (SECOND, "firedrake_stokes_apost.read_mesh"): {"periodic=True": "periodic=None"},
}


@pytest.fixture(scope="module")
def names_now():
    return names()


def split(parameters):
    """Those that may be given by position, and those that may not."""
    star = parameters.index("*") if "*" in parameters else len(parameters)
    return parameters[:star], parameters[star + 1 :]


def check_parameters(released, now):
    """Each keeps its place, name and default. A required one may gain a default, and a new one must have one."""
    required = {each for each in released if "=" not in each}
    now = [name if (name := each.partition("=")[0]) in required else each for each in now]
    (positional, keywords), (positional_now, _) = split(released), split(now)
    assert positional_now[: len(positional)] == positional
    assert [each for each in keywords if each not in now] == []
    assert [each for each in now if each not in released and "=" not in each and not each.startswith("*")] == []


@pytest.mark.parametrize("release, name", [(release, name) for release in RELEASES for name in NAMES[release]])
def test_name(release, name, names_now):
    released, now = NAMES[release][name], names_now[name]
    if "parameters" in released:
        corrected = CORRECTED.get((release, name), {})
        check_parameters([corrected.get(each, each) for each in released["parameters"]], now["parameters"])
    if "bases" in released:
        assert set(released["bases"]) <= set(now["bases"])
    if "fields" in released:
        assert now["fields"][: len(released["fields"])] == released["fields"]
        assert set(released["attributes"]) <= {*now["attributes"], *now["fields"]}
        for method, parameters in released["methods"].items():
            check_parameters(parameters, now["methods"][method])


@pytest.mark.parametrize("release", RELEASES)
def test_the_catalogue_keeps_its_entries(release):
    assert set(stored(release, "catalogue.json")["names"]) <= set(manufactured.names())


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    flags_then, flags_now = stored(release, "flags.json"), flags()
    for flag, released in flags_then.items():
        now = flags_now[flag]
        assert (now["nargs"], now["default"]) == (released["nargs"], released["default"]), flag
        assert released["reads"].items() <= now["reads"].items() and now["required"] <= released["required"], flag
        assert now["choices"] is None or set(released["choices"] or [None]) <= set(now["choices"]), flag
        command = flag.rpartition(" ")[0]
        assert {other for other in now["excludes"] if f"{command} {other}" in flags_then} <= set(
            released["excludes"]
        ), flag
    # A released command may require nothing new. A new command may.
    commands = {flag.removesuffix(" --help") for flag in flags_then if flag.endswith(" --help")}
    required = [flag for flag, now in flags_now.items() if now["required"] and flag not in flags_then]
    assert "stokes-apost run" in commands
    assert [flag for flag in required if flag.partition(" -")[0].partition(" argument")[0] in commands] == []
