import pytest


@pytest.mark.parametrize("mode", ["single", "cluster"])
@pytest.mark.parametrize("program", ["ioredis.js", "node_redis.js", "bullmq.js"])
def test_a_node_program_passes_its_own_checks(request, launch, program, mode):
    assert launch(program, mode, request.getfixturevalue(mode).url).finish().endswith("done\n")
