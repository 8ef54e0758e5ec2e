"""Git's safety settings, and directories that come and go around a run."""

import pytest
from daemons import Daemon
from world import commit, contents, git, put


def configured(world, text):
    put(world.home, {"gitconfig": text})
    return {"GIT_CONFIG_GLOBAL": str(world.home / "gitconfig")}


@pytest.mark.parametrize("flags", [[], ["--upstream-rev", "HEAD"]])
@pytest.mark.parametrize("foreign", ["freebsd", "delta"])
def test_a_repository_of_another_user(world, foreign, flags):
    def trusting(*names):
        lines = "".join(f"directory = {world.home / name}\n" for name in names)
        return configured(world, f"[safe]\n{lines}") | {"GIT_TEST_ASSUME_DIFFERENT_OWNER": "1"}

    run = world.compose(*flags, env=trusting(*{"freebsd", "delta"} - {foreign}), status=1)
    assert run.codes == ["E_GIT"]
    assert f"safe.directory {world.home / foreign}" in run.stderr
    world.compose(*flags, env=trusting("freebsd", "delta"))


def test_bare_repositories_that_must_be_named_explicitly(world):
    strict = configured(world, "[safe]\nbareRepository = explicit\n")
    git(world.home, "clone", "--quiet", "--bare", "delta", "bare.git")
    run = world.compose("--delta-root", "bare.git", env=strict, status=1)
    assert "safe.bareRepository" in run.stderr
    world.ask("publish", "--git", f"file://{world.home}/bare.git", env=strict)
    assert git(world.home / "bare.git", "ls-tree", "2025Q2", "net")


def test_a_protocol_that_git_may_not_use(world):
    strict = configured(world, '[protocol "file"]\nallow = never\n')
    url = f"file://{world.freebsd}"
    assert "'file' not allowed" in world.ask("publish", "--git", url, env=strict, status=1).stderr
    world.workspace(f'upstream_url = "{url}"')
    assert "'file' not allowed" in world.run("sync", env=strict, status=1).stderr


def test_a_daemon_whose_tmpdir_is_deleted(world):
    (temporary := world.home / "tmp").mkdir()
    # The filter needs a temporary file too, and more than a thousand files are read in bulk.
    git(world.freebsd, "config", "filter.copy.clean", 'f=$(mktemp) && rm "$f" && cat')
    git(world.freebsd, "config", "filter.copy.required", "true")
    put(world.freebsd, {".gitattributes": "pkg-plist filter=copy\n"})
    with Daemon(world, env={"TMPDIR": str(temporary)}):
        for word in ("before", "after"):
            put(world.freebsd, {f"net/ping/files/{n}": f"{word} {n}" for n in range(1001)})
            commit(world.freebsd)
            (world.freebsd / "devel/lib/pkg-plist").touch()
            assert world.compose().report["daemon"]
            assert world.read("net/ping/files/7") == f"{word} 7"
            put(world.home, {"tmp": None})


@pytest.mark.parametrize("flags", [[], ["--replace-output"], ["--origin", "net/ping"]])
def test_an_output_at_the_top_of_a_file_system(plain_world, flags):
    put(plain_world.out, {"lost+found/#12/Makefile": "recovered"})
    before = contents(plain_world.out / "lost+found")
    for _ in range(2):
        assert "W_COMPOSE_OUTPUT_EDITED" not in plain_world.compose(*flags).codes
        assert contents(plain_world.out / "lost+found") == before
        assert "lost" not in plain_world.read("Makefile")
