from pathlib import Path

import pytest

from node.config.directives import Config
from node.config.loader import load_config
from node.config.reference import reference_page
from slotwise_kit.config.settings import ChangeError
from slotwise_kit.config.syntax import ConfigError


@pytest.fixture
def load(tmp_path):
    def load(text, *flags):
        (tmp_path / "redis.conf").write_text(text)
        return load_config([str(tmp_path / "redis.conf"), *flags])

    return load


def test_old_spellings_and_units_are_understood(load):
    config = load(
        "slaveof db 6380\nlua-time-limit 7\nMaxMemory 2GB\nrepl-backlog-size 1k\nappendfsync Always"
    )
    assert (config.replicaof, config.busy_reply_threshold) == (("db", 6380), 7)
    assert (config.maxmemory, config.repl_backlog_size, config.appendfsync) == (2 << 30, 1000, "always")


def test_flags_override_the_file_but_save_points_add_up(load):
    config = load("port 1\nsave 9 1\nsave 8 2", "--port", "2", "--save", "7 3")
    assert (config.port, config.shown("save")) == (2, "9 1 8 2 7 3")
    assert load("save 9 1", "--save", "").save == ()


def test_a_directive_without_effect_is_noted_once(load):
    assert load("activedefrag yes\nport 1\nactivedefrag no").ignored_names == ["activedefrag"]


def test_an_unknown_directive_names_file_line_and_nearest_name(load):
    with pytest.raises(ConfigError, match=r"redis\.conf, line 2: 'requirepas'.*'requirepass'") as caught:
        load("port 1\nrequirepas hunter2")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("dbfilename ../x", "can't be a path"),
        ("loadmodule x.so", "cannot load"),
        ("cluster-enabled yes\nreplicaof a 1", "not allowed in cluster mode"),
    ],
)
def test_a_bad_file_says_what_is_wrong(load, text, problem):
    with pytest.raises(ConfigError, match=problem):
        load(text)


def test_a_refused_change_restores_every_value_and_undoes_the_watchers():
    config = Config()
    seen = []

    def refuse_port_1():
        if config.port == 1:
            raise ConfigError("taken")

    config.watch("hz", lambda: seen.append(config.hz))
    config.watch("port", refuse_port_1)
    with pytest.raises(ChangeError, match="taken") as caught:
        config.change([("hz", "20"), ("port", "1")])
    assert (caught.value.name, config.hz, config.port, seen) == ("port", 10, 6379, [20, 10])


def test_the_reference_page_is_current():
    page = Path(__file__).parents[3] / "docs" / "directives.md"
    assert page.read_text() == reference_page(), "run: python -m node.config.reference > docs/directives.md"


def test_a_fault_in_a_watcher_undoes_the_change_too():
    config = load_config([])
    seen = []
    config.watch("timeout", lambda: seen.append(config.timeout))
    config.watch("hz", lambda: 1 // (config.hz - 20))
    with pytest.raises(ZeroDivisionError):
        config.change([("timeout", "5"), ("hz", "20")])
    assert (seen, config.hz) == ([5, 0], 10)
