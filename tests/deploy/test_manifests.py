"""The Kubernetes manifests and systemd units, checked without a cluster or a running systemd."""

import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import latest_version

from cluster_admin.model.address import parse_addresses

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="module")
def resources():
    folder = DEPLOY / "kubernetes"
    files = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    assert {*files, "kustomization.yaml"} == {path.name for path in folder.iterdir()}
    found = [resource for file in files for resource in yaml.safe_load_all((folder / file).read_text())]
    return {(resource["kind"], resource["metadata"]["name"]): resource for resource in found}


def test_every_resource_fits_the_kubernetes_schema(resources):
    checked = [
        kubernetes_validate.validate(each, latest_version(), strict=True) for each in resources.values()
    ]
    assert len(checked) == 8


def test_the_schema_check_would_catch_a_misspelt_field(resources):
    misspelt = resources["StatefulSet", "slotwise-node"] | {"sepc": {}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, latest_version(), strict=True)


@pytest.mark.parametrize("role", ["node", "sentinel"])
def test_the_job_names_every_pod(resources, role):
    (job,) = resources["Job", "slotwise-create"]["spec"]["template"]["spec"]["containers"]
    named = next(each["value"] for each in job["env"] if each["name"] == f"SLOTWISE_{role.upper()}S")
    pods = resources["StatefulSet", f"slotwise-{role}"]["spec"]
    port = resources["Service", pods["serviceName"]]["spec"]["ports"][0]["port"]
    hosts = [f"slotwise-{role}-{index}.{pods['serviceName']}" for index in range(pods["replicas"])]
    assert parse_addresses(named) == [(host, port) for host in hosts]


@pytest.mark.parametrize("role", ["node", "sentinel"])
def test_systemd_accepts_the_unit(role, tmp_path):
    analyze = shutil.which("systemd-analyze") or pytest.skip("needs systemd-analyze: apt-get install systemd")
    text = (DEPLOY / "systemd" / f"slotwise-{role}@.service").read_text()
    unit = tmp_path / f"slotwise-{role}@7001.service"
    # It also checks that the program is there.
    unit.write_text(text.replace("ExecStart=", f"ExecStart={sys.executable} "))
    result = subprocess.run([analyze, "verify", "--man=no", unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert unit.name not in result.stderr
