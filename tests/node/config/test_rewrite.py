import pytest

from node.config.loader import load_config
from node.config.rewrite import rewritten
from slotwise_kit.config.syntax import ConfigError


@pytest.fixture
def path(tmp_path):
    return tmp_path / "redis.conf"


def rewrite(path, changes, users=(), **options):
    """Change and rewrite, check that the file loads back the same, and return its text."""
    config = load_config([str(path)])
    config.change(list(changes.items()))
    path.write_bytes(rewritten(config, users, **options))
    again = load_config([str(path)])
    assert {name: again.shown(name) for name in again.by_name} == {n: config.shown(n) for n in config.by_name}
    return path.read_text()


def test_comments_and_untouched_lines_stay_where_they_are(path):
    path.write_text("# Mine\nslave-priority 5 # low\nhz 20\nhz 30\n\nport 1\n")
    assert rewrite(path, {"hz": "40"}).startswith("# Mine\nslave-priority 5 # low\nhz 40\n\nport 1\n")


def test_rewriting_again_changes_nothing(path):
    path.write_text("save 1 1\n")
    users = [["user", "default", "on"]]
    first = rewrite(path, {"maxmemory": "1gb", "requirepass": 'a "#b\n', "save": "2 2 3 3"}, users)
    assert rewrite(path, {}, users) == first


@pytest.mark.parametrize("changes", [{"hz": "10", "save": ""}, {"hz": "5", "save": "7 7"}])
def test_a_change_wins_over_an_included_file(path, changes):
    path.with_name("more.conf").write_text("hz 99\nsave 9 9")
    path.write_text("hz 20\nsave 1 1\ninclude more.conf\n")
    first = rewrite(path, changes)
    assert rewrite(path, {}) == first


def test_every_default_can_be_written_and_read(path):
    path.write_text("")
    assert "maxclients 10000\n" in rewrite(path, {}, states_defaults=True)


def test_a_deleted_user_of_an_included_file_stops_the_rewrite(path):
    path.with_name("users.conf").write_text("user old on nopass +@all")
    path.write_text("include users.conf")
    with pytest.raises(ConfigError, match=r"users\.conf, line 1: .*would come back"):
        rewrite(path, {})
