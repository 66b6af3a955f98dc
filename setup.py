"""Compiles the hot modules with mypyc where it can. Everything else about the build is in pyproject.toml.

The same source runs uncompiled: without a working C compiler, in an editable install (where a compiled
module would hide edits), or with SLOTWISE_COMPILE=no. SLOTWISE_COMPILE=yes makes a failure an error.
"""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

CHOICE = os.environ.get("SLOTWISE_COMPILE", "auto")

HOT_MODULES = {
    "slotwise_kit/resp": "numbers replies requests",
    "slotwise_kit/cluster": "slots",
    "slotwise_kit/acl": "user",
    "slotwise_kit/net": "connection gate poller reactor",
    "slotwise_kit/server": "admission arguments call client command dispatcher key_specs pubsub refusal "
    "server stats",
    "slotwise_kit/server/commands": "pubsub",
    "node/store": "expiry garbage key_index keyspace strings table unordered usage value victims "
    "watches chunked_list hashes lists packing score_runs score_tree sets sorted_sets "
    "hyperloglog hyperloglog_runs stream_blocks stream_ids streams",
    "node/core": "block blocking call client hooks node pauses write_stream",
    "node/dispatch": "admission dispatcher",
    "node/commands": "arguments collection_parts deadlines hashes keys pubsub strings transactions",
    "node/server": "client_buffers eviction memory",
    "node/scripting": "conversion interpreter",
    "node/cluster": "router slot_meter",
    "node/cluster/moves": "applying copying",
    "node/replication": "backlog primary_link",
    "node/persistence/aof": "scanner",
    "node/persistence/rdb": "format listpack load reader save writer",
    "node/persistence/value_types": "collections registry",
    "node/commands/lists": "elements ends",
    "node/commands/scripts": "evaluation session",
    "node/commands/sets": "members",
    "node/commands/streams": "entries ids reading trimming",
    "node/commands/sorted_sets": "bounds members ranges",
}

# Lets the C compiler call and inline our functions directly, not through the table of exported names.
C_FLAGS = ["-fvisibility=hidden", "-fno-plt"]


class BuildInParallel(build_ext):
    """setuptools compiles the files of one extension in turn, and nearly all of ours are in one."""

    def build_extensions(self) -> None:
        compile_in_turn = self.compiler.compile

        def compile_together(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda source: compile_in_turn([source], **options)[0], sources))

        self.compiler.compile = compile_together
        try:
            super().build_extensions()
        except CCompilerError:
            if CHOICE == "yes":
                raise
            self.warn("the C compiler failed, so Slotwise is installed uncompiled")
            for output in self.get_outputs():
                Path(output).unlink(missing_ok=True)
            self.extensions = []


def can_compile() -> bool:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <Python.h>\n")
        command = [*compiler, "-I", sysconfig.get_path("include"), "-c", "probe.c"]
        try:
            return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0
        except OSError:
            return False


def extensions() -> list[Extension]:
    builds_binaries = {"bdist_wheel", "build", "build_ext", "install"} & set(sys.argv)
    if CHOICE == "no" or not builds_binaries or (CHOICE != "yes" and not can_compile()):
        return []
    from mypyc.build import mypycify

    paths = [f"{part}/{name}.py" for part, names in HOT_MODULES.items() for name in names.split()]
    # The libraries that only other modules import are not installed while this runs.
    flags = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    built = mypycify([*flags, *paths], opt_level="2", debug_level="0", multi_file=True, group_name="slotwise")
    for extension in built:
        extension.extra_compile_args = [*extension.extra_compile_args, *C_FLAGS]
    return built


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildInParallel})
