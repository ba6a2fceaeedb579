"""The memory that a job may use, on made-up /proc and cgroup trees."""

import pytest
from firedrake import COMM_WORLD
from helpers import both

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.solvers import memory

pytestmark = pytest.mark.quick

GB = 10**9
V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw"


@pytest.fixture
def available(folder, monkeypatch):
    """The gigabytes that are seen on a node with 512 free, given the cgroup's line, its mount, and its files."""

    def see(line, system, files, root="/"):
        proc = folder / f"proc{COMM_WORLD.rank}"
        contents = {
            proc / "meminfo": "MemTotal: 900000000 kB\nMemAvailable: 500000000 kB",
            proc / "self/cgroup": f"9:pids:/other\n{line}",
            proc
            / "self/mountinfo": f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {folder}/cg rw shared:4 - {system}",
        }
        contents |= {folder / "cg" / name: text for name, text in files.items() if COMM_WORLD.rank == 0}
        for path, text in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")
        COMM_WORLD.barrier()
        monkeypatch.setattr(memory, "PROC", proc)
        monkeypatch.delenv(memory.MEMORY_VARIABLE, raising=False)
        return memory.available_bytes(COMM_WORLD) / GB

    return see


@both
def test_a_job_in_version_2(available):
    files = {
        "slurm/memory.max": 400 * GB,
        "slurm/job_7/memory.max": 2 * GB,
        "slurm/job_7/memory.current": GB,
        "slurm/job_7/memory.stat": f"anon {GB // 2}\ninactive_file {GB // 10}\nactive_file {GB // 5}",
        "slurm/job_7/step_0/memory.max": "max",
    }
    assert available("0::/slurm/job_7/step_0", V2, files) == pytest.approx(1.3)


@both
def test_a_job_in_version_1(available):
    files = {
        "slurm/job_7/memory.limit_in_bytes": 2 * GB,
        "slurm/job_7/memory.usage_in_bytes": GB,
        "slurm/job_7/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB // 4}",
        "slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
    }
    assert available("4:cpu,memory:/slurm/job_7/step_0\n0::/", V1, files) == pytest.approx(1.25)


@both
def test_a_limit_for_each_rank(available):
    files = {f"task_{rank}/memory.high": 3 * GB for rank in range(2)}
    assert available(f"0::/task_{COMM_WORLD.rank}", V2, files) == pytest.approx(3 * COMM_WORLD.size)


def test_a_container_that_mounts_its_own_part(available):
    files = {"memory.limit_in_bytes": 8 * GB, "job/memory.limit_in_bytes": 4 * GB}
    assert available("4:memory:/box/a/job", V1, files, root="/box/a") == pytest.approx(4)


@both
def test_no_limit_and_an_exhausted_one(available):
    assert available("0::/job", V2, {"job/memory.max": "max"}) == pytest.approx(512)
    assert available("0::/job", V2, {"job/memory.max": GB, "job/memory.current": 2 * GB}) == 0


@pytest.mark.parametrize("text", ["2 GB", "nan", "-1"])
def test_a_bad_override(text, monkeypatch):
    monkeypatch.setenv(memory.MEMORY_VARIABLE, text)
    with pytest.raises(fsa.InputError, match="number of gigabytes"):
        memory.available_bytes(COMM_WORLD)
