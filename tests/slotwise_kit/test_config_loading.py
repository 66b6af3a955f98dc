"""A node and a sentinel read the directives of every server alike."""

import codecs
import os

import pytest

from node.config.directives import Config
from node.config.loader import load_config
from sentinel.config import notes
from sentinel.config.store import Store
from slotwise_kit.config.loader import read_arguments
from slotwise_kit.config.syntax import ConfigError

LOADERS = {"node": load_config, "sentinel": lambda argv: Store(*read_arguments(argv)).options}
SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "cp1252": lambda text: ("# Caf\xe9\n" + text).encode("cp1252"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    return tmp_path.resolve()


def load(program, content, *flags):
    with open("server.conf", "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return LOADERS[program](["server.conf", *flags])


@pytest.mark.parametrize("program", LOADERS)
class TestEitherProgram:
    @pytest.mark.parametrize("form", SAVED_AS)
    def test_a_file_is_read_as_people_save_it(self, program, form):
        text = (
            'Port 7 # ours\n\tbind "127.0.0.1 ::1"\nrequirepass #a\nproto-max-bulk-len 2MB\ndaemonize YES\n'
        )
        config = load(program, SAVED_AS[form](text))
        assert (config.port, config.bind, config.requirepass) == (7, ("127.0.0.1", "::1"), "#a")
        assert (config.proto_max_bulk_len, config.daemonize, config.warnings) == (2 << 20, True, [])

    def test_flags_override_standard_input_which_overrides_the_file(self, program, folder, monkeypatch):
        (folder / "input").write_text("port 2\ntimeout 2")
        with open("input") as piped:
            monkeypatch.setattr("sys.stdin", piped)
            config = load(program, "port 1\ntimeout 1\nmaxclients 1", "--port", "3", "-")
        assert (config.port, config.timeout, config.maxclients) == (3, 2, 1)

    def test_includes_are_read_in_place_and_in_order(self, program, folder):
        (folder / "1.inc").write_text("port 1\nmaxclients 11")
        (folder / "2.inc").write_text("port 2\ntimeout 5")
        config = load(program, "include *.inc\ninclude none*\ntimeout 6")
        assert (config.port, config.maxclients, config.timeout) == (2, 11, 6)

    @pytest.mark.parametrize("pattern", ["secret.inc", "*.inc"])
    def test_an_include_is_looked_for_in_dir(self, program, folder, pattern):
        (folder / "data" / "secret.inc").write_text("requirepass a")
        assert load(program, f"dir data\ninclude {pattern}").requirepass == "a"

    @pytest.mark.parametrize(
        ("text", "problem"),
        [
            ("include server.conf", "include itself"),
            ("include missing.conf", "can't open"),
            ("port 70000", "between 0 and 65535"),
            ("port 1_0", "parsed into an integer"),
            ("port 1 2", "wrong number"),
            ("daemonize maybe", "'yes' or 'no'"),
            ("dir /no/such/folder", "No such file"),
            ("user b\naclfile a", "not both"),
            ("requirepas hunter2", "Did you mean 'requirepass'"),
        ],
    )
    def test_a_bad_file_says_where_and_what_is_wrong(self, program, text, problem):
        with pytest.raises(ConfigError, match=rf"server\.conf, line 2: .*{problem}") as caught:
            load(program, f"# Ours.\n{text}")
        assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("line", "meaning"),
    [
        ("port 026379", "26379"),
        ("timeout 4294967296", "2147483647"),
        ("unixsocketperm 0o1770", "770"),
        ("bind 'a b' c", "a b c"),
        ("tls-protocols TLSv1.2 TLSv1.3", "TLSv1.2 TLSv1.3"),
        ("tls-key-file-pass hunter2 too", "hunter2 too"),
        ("tls-prefer-server-ciphers 1", "no"),
        ("published-address no-port", "no-port"),
        ("syslog-enabled maybe", "no"),
        ("proto-max-bulk-len", str(512 << 20)),
    ],
)
def test_a_line_that_the_released_sentinel_started_with_keeps_its_meaning_and_is_named(line, meaning):
    with pytest.raises(ConfigError, match="line 1"):
        load("node", line)
    options = load("sentinel", line)
    assert options.shown(line.split()[0]) == meaning
    (warning,) = options.warnings
    assert "server.conf, line 1" in warning
    assert "hunter2" not in warning


@pytest.mark.parametrize("first", ["missing", "other", "data"])
def test_a_sentinel_keeps_its_folder_when_dir_is_given_twice(folder, first):
    os.makedirs("other/data")
    options = load("sentinel", f"dir {first}", "--dir", "data")
    assert options.dir == str(folder / "data")
    assert "dir" in options.warnings[0]


def test_a_sentinel_keeps_its_include_when_dir_has_one_of_the_same_name(folder):
    (folder / "a.inc").write_text("port 1")
    (folder / "data" / "a.inc").write_text("port 2")
    options = load("sentinel", "dir data\ninclude a.inc")
    assert (options.port, len(options.warnings)) == (1, 1)


def test_a_sentinel_names_the_directives_of_a_node_and_starts():
    names = [name for name in Config().by_name if name not in load("sentinel", "").by_name] + [
        "syslog-enabld"
    ]
    options = load("sentinel", "".join(f"{name} x\n" for name in names))
    assert options.warnings == [f"These directives have no effect on a sentinel: {', '.join(names)}"]


@pytest.mark.parametrize("form", SAVED_AS)
def test_what_a_sentinel_noted_in_its_file_outlasts_an_editor(folder, form):
    (folder / "saved.conf").write_bytes(SAVED_AS[form](f"# {notes.NOTE} {{}}\nport 1\n"))
    assert [line.words for line in notes.read("saved.conf")] == [(notes.NOTE, "{}")]
