"""Every value goes by the record of its type, and one that has none is an error."""

import pytest

from node.persistence.digest import keyspace_digest
from node.persistence.payload import dump_value
from node.persistence.value_types.collections import SET
from node.persistence.value_types.registry import register, type_of
from node.store.keyspace import NEVER, Keyspace
from node.store.strings import StringBuffer
from node.store.value import Value
from tests.support.stored_data import save_rdb


class Unlisted(Value):
    def memory(self):
        return 0


@pytest.mark.parametrize("use", [save_rdb, keyspace_digest, lambda _: dump_value(Unlisted())])
def test_a_value_of_an_unknown_type_is_not_taken_for_a_string(use):
    keyspace = Keyspace(1)
    keyspace.databases[0].load(b"k", Unlisted(), NEVER)
    with pytest.raises(TypeError, match="no value type is registered for Unlisted"):
        use(keyspace)


def test_a_string_is_one_type_whether_or_not_it_has_been_edited():
    assert type_of(StringBuffer(b"v")) is type_of(b"v")
    assert dump_value(StringBuffer(b"v")) == dump_value(b"v")


def test_two_types_cannot_share_an_rdb_code():
    with pytest.raises(AssertionError, match="is taken"):
        register(SET)
