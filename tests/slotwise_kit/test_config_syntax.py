import codecs

import pytest

from slotwise_kit.config.syntax import ConfigError, format_line, parse_config, split_arguments

CLEAN = '# Réglages\nport 7000\nrequirepass "pä ss"\n'
HASH = "#" + "ab" * 32


def words_of(data, **options):
    return [(line.name, *line.values) for line in parse_config(data, "a.conf", **options)]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.encode().replace("é".encode(), "é".encode("cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("port ", "\tPORT\t").encode(),
        CLEAN.replace("7000", "7000 # it's free").encode(),
        CLEAN.replace("7000", "7000\t#free").encode(),
        CLEAN.replace('ss"', 'ss" #old').encode(),
        CLEAN.encode().replace(b"port", codecs.BOM_UTF8 + b"port"),
        CLEAN.encode() + b"\x1a",
    ],
)
def test_a_file_as_people_save_it_reads_like_the_clean_one(data):
    assert words_of(data) == [("port", "7000"), ("requirepass", "pä ss")]


@pytest.mark.parametrize(
    ("line", "last_word"),
    [
        ("requirepass a#b", "a#b"),
        ("requirepass #ab", "#ab"),
        ("requirepass #ab # a note", "#ab"),
        ('requirepass "a # b"', "a # b"),
        ("sentinel auth-pass main #ab", "#ab"),
        (f"user a on {HASH} # a note", HASH),
        ("user a on >a#b", ">a#b"),
    ],
)
def test_a_hash_sign_in_a_password_survives(line, last_word):
    assert words_of(line.encode())[0][-1] == last_word


@pytest.mark.parametrize("line", ["requirepass ab #cd", "requirepass # ab", "user a +@all #abc -@admin"])
def test_a_line_that_reads_both_ways_is_refused(line):
    with pytest.raises(ConfigError, match=r"a\.conf, line 2: .*both ways") as caught:
        words_of(b"\n" + line.encode())
    assert "ab" not in str(caught.value)


def test_quotes_are_plain_characters_in_an_acl_file():
    assert words_of(b"user a >\"p ~it's", quoting=False) == [("user", "a", '>"p', "~it's")]


def test_an_error_does_not_quote_a_secret():
    (line,) = parse_config(b"masterauth two words", "a.conf")
    assert str(line.error("no")) == "a.conf, line 1: 'masterauth (redacted)': no"


def test_a_formatted_line_reads_back():
    words = ("logfile", "", "#", "a b", "'", '"', "\\", "\n", "\udcff", "é")
    assert words_of(format_line(words).encode("ascii")) == [words]


@pytest.mark.parametrize(
    ("argv", "expected"),
    [
        (["--port", "1", "--bind", "a", "b"], [("port", "1"), ("bind", "a", "b")]),
        (["--port 1", "--hz 2"], [("port", "1"), ("hz", "2")]),
        (["--requirepass", "--x #y"], [("requirepass", "--x #y")]),
        (["--save", "--port", "1"], [("save", ""), ("port", "1")]),
    ],
)
def test_flags_are_grouped_by_directive(argv, expected):
    path, lines = split_arguments(["/etc/a.conf", *argv])
    assert (path, [line.words for line in lines]) == ("/etc/a.conf", expected)
