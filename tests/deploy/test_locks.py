import re
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.servers.machine import CHECKOUT

PYPROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
WANTED = {
    "build.txt": PYPROJECT["build-system"]["requires"],
    "runtime.txt": PYPROJECT["project"]["dependencies"],
    "dev.txt": PYPROJECT["project"]["optional-dependencies"]["dev"],
}


def pins(lock):
    text = (CHECKOUT / "requirements" / lock).read_text()
    return set(re.findall(r"(?m)^([\w.-]+)==(\S+)", text))


@pytest.mark.parametrize("lock", WANTED)
def test_the_lock_meets_pyproject(lock):
    for requirement in map(Requirement, WANTED[lock]):
        versions = [v for name, v in pins(lock) if name == canonicalize_name(requirement.name)]
        assert versions, f"{lock} lacks {requirement}: run `make lock`"
        assert all(version in requirement.specifier for version in versions), requirement


def test_the_tests_run_on_the_versions_that_ship():
    assert pins("runtime.txt") <= pins("dev.txt")


@pytest.mark.parametrize("lock", WANTED)
def test_the_lock_names_no_index(lock):
    assert "://" not in (CHECKOUT / "requirements" / lock).read_text()
