"""What can be checked of the Dockerfile and docker-compose.yml without a Docker engine."""

import re
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.specifiers import SpecifierSet

from blindbeam.inputs.limits import MAX_BODY_BYTES
from blindbeam.server import GRACE_S, KEEP_ALIVE_S
from blindbeam.settings import stray_variables
from deploy.processes import DEPLOY
from tests.deploy.support import missing

ROOT = DEPLOY.parent
DOCKERFILE = (ROOT / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
NGINX = (DEPLOY / "nginx.conf").read_text()


@pytest.mark.parametrize(
    "command",
    ["hadolint Dockerfile", "check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml"],
)
def test_the_linters_pass(command):
    name, *arguments = command.split()
    path = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if path is None:
        missing(f"{name} is not installed; the dev extra brings it")
    result = subprocess.run([path, *arguments], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def test_only_loopback_ports_are_published_and_redis_is_reached_by_the_replicas_alone():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert "ports" not in SERVICES["redis"]
    (network,) = SERVICES["redis"]["networks"]
    assert COMPOSE["networks"][network]["internal"]
    members = {name for name, service in SERVICES.items() if network in service["networks"]}
    assert members == {"redis", "replica1", "replica2"}


def test_images_are_pinned():
    images = [service["image"] for service in SERVICES.values() if service.get("pull_policy") != "never"]
    images += re.findall(r"ARG BASE_IMAGE=(\S+)", DOCKERFILE)
    assert len(images) == 5
    assert all(re.search(r":v?\d+\.\d+\.\d+", image) for image in images)


def test_the_image_is_built_once():
    (builder,) = (service for service in SERVICES.values() if "build" in service)
    users = {name for name, service in SERVICES.items() if service["image"] == builder["image"]}
    assert users == {"replica1", "replica2", "simulator", "load"}


def test_only_the_testbed_lets_callers_in_without_a_key_and_only_by_its_own_names():
    assert "ANONYMOUS" not in DOCKERFILE
    variables = SERVICES["replica1"]["environment"]
    assert variables["BLINDBEAM_ALLOW_ANONYMOUS"] == "true"
    hosts = set(variables["BLINDBEAM_ALLOWED_HOSTS"].split(","))
    assert hosts - set(SERVICES) == {"localhost", "127.0.0.1"}


def test_pip_refuses_a_python_for_which_a_dependency_has_no_wheels():
    allowed = SpecifierSet(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"])
    assert [minor for minor in range(8, 20) if f"3.{minor}.1" in allowed] == [11, 12, 13, 14]


def test_up_starts_the_core_and_profiles_add_the_rest():
    core = {name for name, service in SERVICES.items() if "profiles" not in service}
    assert core == {"redis", "replica1", "replica2", "nginx", "simulator"}
    assert all(set(SERVICES[name].get("depends_on", [])) <= core for name in core)


def test_mounted_files_exist():
    for service in SERVICES.values():
        for source, *_ in (volume.split(":") for volume in service.get("volumes", [])):
            assert source in COMPOSE["volumes"] or Path(ROOT, source).exists()


def test_nginx_and_prometheus_name_the_replicas_at_the_port_of_the_image():
    (port,) = re.findall(r"BLINDBEAM_PORT=(\d+)", DOCKERFILE)
    replicas = [f"{name}:{port}" for name in SERVICES if name.startswith("replica")]
    (job,) = yaml.safe_load((DEPLOY / "prometheus.yml").read_text())["scrape_configs"]
    assert job["static_configs"][0]["targets"] == replicas
    assert re.findall(r"server (\w+:\d+)", NGINX) == replicas * 3  # by cell, by load, and as backups


def test_the_files_agree_with_the_service():
    replica = SERVICES["replica1"]
    variables = replica["environment"] | dict(re.findall(r"(BLINDBEAM_\w+)=(\S+)", DOCKERFILE))
    assert stray_variables(variables) == []
    assert int(replica["stop_grace_period"].removesuffix("s")) > GRACE_S
    assert int(re.search(r"keepalive_timeout (\d+)s", NGINX)[1]) < KEEP_ALIVE_S
    assert int(re.search(r"client_max_body_size (\d+)m", NGINX)[1]) * 2**20 == MAX_BODY_BYTES
