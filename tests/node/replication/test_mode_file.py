"""`replication-durability-file`."""

KEPT = ("--replication-durability-file", "kept/mode")


def test_a_mode_that_cannot_be_saved_is_not_taken_and_a_damaged_file_stops_the_start(servers):
    node = servers.prepare(*KEPT)
    folder = node.folder / "kept"
    folder.mkdir()
    node.start()
    assert (folder / "mode").read_text() == "async\n"
    folder.rename(node.folder / "away")
    assert "Could not save the mode" in node.call("CONFIG SET replication-durability sync").message
    assert node.call("SET k v") == "OK"
    node.kill()
    folder.mkdir()
    (folder / "mode").write_bytes(b"\xffsync")
    assert node.start(ready=False).process.wait() == 1
    assert "must hold the word async or sync" in node.log()
