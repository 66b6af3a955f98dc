from pathlib import Path

import pytest

from cluster_admin.errors import AdminError
from cluster_admin.remote.discovery import PROJECT_LABEL, choose_project, locate


def container(project, role, port):
    labels = {
        PROJECT_LABEL: project,
        f"{PROJECT_LABEL}.working_dir": f"/src/{project}",
        "slotwise.role": role,
    }
    return {"Labels": labels, "Ports": [{"PrivatePort": 6379}, {"IP": "0.0.0.0", "PublicPort": port}]}


TWO_PROJECTS = [
    container("a", "node", 2),
    container("a", "node", 1),
    container("a", "sentinel", 3),
    container("b", "node", 4),
]


def test_the_environment_comes_first(monkeypatch):
    monkeypatch.setenv("SLOTWISE_NODES", "a:1, b:2")
    assert locate().nodes == [("a", 1), ("b", 2)]


def test_without_an_engine_the_ports_are_those_of_up():
    location = locate()
    assert [port for _, port in location.nodes + location.sentinels] == [
        *range(7001, 7007),
        26379,
        26380,
        26381,
    ]


def test_a_compose_project_is_chosen_by_name_or_folder():
    here = choose_project(TWO_PROJECTS, None, Path("/src/a"))
    assert (here.nodes, here.sentinels) == ([("127.0.0.1", 1), ("127.0.0.1", 2)], [("127.0.0.1", 3)])
    assert choose_project(TWO_PROJECTS, "b", Path("/src/a")).nodes == [("127.0.0.1", 4)]
    assert choose_project([], None, Path("/src/a")) is None


def test_two_compose_projects_are_never_guessed_between():
    with pytest.raises(AdminError, match=r"several compose projects run Slotwise \(a, b\)"):
        choose_project(TWO_PROJECTS, None, Path("/elsewhere"))
