"""What meets a new machine first: the set-up script and the cache of compiled code."""

import os
import runpy
import shutil
import subprocess
import sys

import pytest
from examples import ROOT

complaint = runpy.run_path(ROOT / "envs/supported.py")["complaint"]
# Stands in for an interpreter. Its environments hold copies of it, and its pip does nothing.
FAKE_PYTHON = """#!/usr/bin/env bash
case "$*" in
    *_base_executable*) echo "$0" ;;
    *base_prefix*) echo NAME ;;
    "-m venv --clear "*) rm -rf "$4"; mkdir -p "$4/bin"; cp "$0" "$4/bin/python" ;;
    *pip*) [ NAME != broken ] ;;
esac
"""


@pytest.mark.parametrize(
    ("version", "system", "machine", "cause"),
    [
        ((3, 10), "Linux", "x86_64", "this is 3.10"),
        ((3, 14), "Linux", "x86_64", "this is 3.14"),
        ((3, 12), "Darwin", "x86_64", "Intel Macs"),
    ],
)
def test_a_python_without_wheels_is_refused_first(version, system, machine, cause):
    assert cause in complaint(version, system, machine)
    assert complaint((3, 13), "Darwin", "arm64") is None


def test_a_retry_takes_the_new_interpreter_whatever_cdpath_says(tmp_path):
    shutil.copytree(ROOT / "envs", tmp_path / "checkout/envs")
    (tmp_path / "decoy/envs").mkdir(parents=True)
    script = 'set -e; source envs/setup.sh; echo "$VIRTUAL_ENV"; python -c base_prefix'
    outputs = []
    for name in ("broken", "first", "second"):
        (tmp_path / name).write_text(FAKE_PYTHON.replace("NAME", name))
        (tmp_path / name).chmod(0o755)
        env = os.environ | {"PYTHON": str(tmp_path / name), "CDPATH": str(tmp_path / "decoy")}
        run = subprocess.run(
            ["bash", "-c", script],
            cwd=tmp_path / "checkout",
            env=env,
            capture_output=True,
            text=True,
        )
        outputs.append(run.stdout.split())
    venv = str(tmp_path / "checkout/.venv")
    assert outputs == [[], [venv, "first"], [venv, "second"]]


CALLER = """
from cgkn._kernels.callee import step
from cgkn._kernels.jit import jit


@jit()
def first(x):
    return step(x[0])
"""
CALLEE = "from cgkn._kernels.jit import jit\n\n\n@jit()\ndef step(x):\n    return x + 1\n"
# Permissions do not bind root, so this refuses the writes itself.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    writes = event == "os.mkdir" or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    path = os.path.abspath(str(arguments[0])) if writes else ""
    if path.startswith(os.getcwd()) and not path.startswith(os.environ["WRITABLE"]):
        raise PermissionError(13, "Read-only", path)
sys.addaudithook(refuse)
"""
RUN = """
import sys, numpy
from cgkn._kernels.caller import first
print(*(int(first(numpy.ones(1, kind))) for kind in sys.argv[1:]), len(first.stats.cache_hits))
"""


@pytest.fixture
def kernels(tmp_path):
    """A small copy of the package, with two kernels."""
    kernels = tmp_path / "cgkn/_kernels"
    kernels.mkdir(parents=True)
    for name in ("jit.py", "cache.py", "__init__.py", "../__init__.py", "../errors.py"):
        shutil.copy(ROOT / "src/cgkn/_kernels" / name, kernels / name)
    (kernels / "caller.py").write_text(CALLER)
    (kernels / "callee.py").write_text(CALLEE)
    return kernels


def test_a_read_only_cache_is_read_and_new_kernels_go_elsewhere(kernels, tmp_path):
    def hits(*kinds, writable):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "own"), "WRITABLE": writable}
        command = [sys.executable, "-B", "-c", READ_ONLY + RUN, *kinds]
        return subprocess.check_output(command, cwd=tmp_path, env=environment).split()[-1]

    assert hits("f4", writable=str(tmp_path)) == b"0"
    assert hits("f4", "i8", writable="nowhere") == b"1"
    assert hits("f4", "i8", writable=str(tmp_path / "own")) == b"1"
    assert hits("f4", "i8", writable="nowhere") == b"2"
    assert len(list(kernels.rglob("caller.*.nbc"))) == 1


def test_the_cache_survives_races_and_damage_and_sees_every_edit(kernels, tmp_path):
    def start(*kinds):
        command = [sys.executable, "-c", RUN, *kinds]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)

    def results_and_hits(run):
        return run.communicate()[0].split()

    assert [*map(results_and_hits, [start("f4"), start("i8")])] == [["2", "0"]] * 2
    assert results_and_hits(start("f4", "i8")) == ["2", "2", "2"]

    stored = sorted(kernels.rglob("caller.*.nbc"))
    stored[0].write_bytes(stored[0].read_bytes()[:-9])
    assert results_and_hits(start("f4", "i8")) == ["2", "2", "1"]

    (kernels / "callee.py").write_text(CALLEE.replace("+ 1", "+ 50"))
    assert results_and_hits(start("f4")) == ["51", "0"]
    assert len(list(kernels.rglob("caller.*.nbc"))) == 1
