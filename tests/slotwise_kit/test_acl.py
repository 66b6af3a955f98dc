import pytest

from slotwise_kit.acl.log import AccessLog, Incident
from slotwise_kit.acl.selector import READ, READ_WRITE, WRITE
from slotwise_kit.acl.user import Request
from slotwise_kit.acl.users import Users
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.resp.replies import CommandError
from tests.support.acl import CATALOGUE


def user_with(rules):
    return Users(CATALOGUE).set_user(b"u", rules.encode().split())


@pytest.mark.parametrize(
    ("rules", "request_", "reason"),
    [
        ("+@all -@admin +config|get", Request("config|get"), None),
        ("+@all +config|get -@admin", Request("config|get"), "command"),
        ("+config -config|set", Request("config|set"), "command"),
        ("+select|0", Request("select", b"0"), None),
        ("+select|0", Request("select", b"1"), "command"),
        ("+select|0 -@fast", Request("select", b"0"), "command"),
        ("+set %R~a*", Request("set", keys=[(b"ab", WRITE)]), "key"),
        ("+set %R~a* %W~a*", Request("set", keys=[(b"ab", READ_WRITE)]), None),
        ("+get %W~a*", Request("get", keys=[(b"ab", 0)]), None),
        ("(+get ~a) (+get ~b)", Request("get", keys=[(b"b", READ)]), None),
        ("(+get ~a) (+get ~b)", Request("get", keys=[(b"a", READ), (b"b", READ)]), "key"),
        ("+get &a*", Request("get", channels=[b"ab"]), None),
        ("+get &a*", Request("get", channels=[b"ab*"], channels_are_patterns=True), "channel"),
    ],
)
def test_rules_decide_a_request(rules, request_, reason):
    denial = user_with(rules).denial(request_)
    assert (denial and denial.reason) == reason


def test_only_a_user_with_every_permission_skips_the_checks():
    assert user_with("~* &* +@all +get").unrestricted
    assert not any(
        user_with(rules).unrestricted for rules in ("~* &* +@all -get", "%R~* &* +@all", "~* +@all")
    )


def test_a_bad_rule_leaves_the_user_as_it_was():
    users = Users(CATALOGUE)
    before = users.set_user(b"u", [b"on", b">a"]).declaration()
    with pytest.raises(CommandError, match=r"modifier '\+nothing': Unknown command"):
        users.set_user(b"u", [b"resetpass", b"+nothing"])
    assert users.authenticate(b"u", b"a").declaration() == before


def test_a_bad_acl_file_changes_nothing_and_shows_no_password(tmp_path):
    users = Users(CATALOGUE)
    (tmp_path / "acl").write_text("user a on\nuser default on hunter2\n")
    with pytest.raises(ConfigError, match=r"line 2: .*at rule 2: Syntax error") as caught:
        users.load_file(str(tmp_path / "acl"))
    assert "hunter2" not in str(caught.value)
    assert users.file_content() == Users(CATALOGUE).file_content()


def test_the_log_counts_repeats_within_a_minute_as_one_entry():
    log = AccessLog(clock_s=iter([0, 1, 100, 100, 100]).__next__)
    for unix_ms in (0, 3_600_000, 3_600_001):
        log.record(Incident("key", "toplevel", b"k", b"u"), "", unix_ms)
    assert [entry.flat[1] for entry in log.answer([])] == [1, 2]
