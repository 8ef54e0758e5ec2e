"""Signed archives, commits and pushes, as ssh-keygen and git see them."""

import subprocess

import pytest
from world import contents, git, put

TARGET = "--target", "@2025Q2"


@pytest.fixture
def keys(world):
    world.environment.pop("SSH_AUTH_SOCK", None)
    for name in ("ours", "colleague", "stranger"):
        command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", name, "-f", name]
        subprocess.run(command, cwd=world.home, check=True)
    lines = (f"{name} {(world.home / f'{name}.pub').read_text()}" for name in ("ours", "colleague"))
    put(world.home, {"signers": "".join(lines)})
    return world


def test_an_archive_is_signed_and_an_old_signature_does_not_stay(keys):
    keys.run("publish", *TARGET, "--archive", "t.tar.gz", "--sign", "ours")
    verify = ["ssh-keygen", "-Y", "verify", "-f", "signers", "-n", "file", "-s", "t.tar.gz.sig"]
    data = (keys.home / "t.tar.gz").read_bytes()
    statuses = [
        subprocess.run([*verify, "-I", "ours"], input=given, cwd=keys.home).returncode
        for given in (data, data + b"\0")
    ]
    assert statuses == [0, 255]
    keys.run("publish", *TARGET, "--archive", "t.tar.gz")
    assert not (keys.home / "t.tar.gz.sig").exists()


@pytest.mark.parametrize("hashes", ["sha1", "sha256"])
def test_git_verifies_the_commit_even_if_the_tree_was_there_unsigned(keys, hashes):
    git(keys.home, "init", "--quiet", "--bare", f"--object-format={hashes}", "to")
    runs = [keys.ask("publish", "--git", "to", *flags) for flags in ((), *[("--sign", "ours")] * 2)]
    assert [run.report["published"]["new_commit"] for run in runs] == [True, True, False]
    allowed = f"gpg.ssh.allowedSignersFile={keys.home}/signers"
    git(keys.home / "to", "-c", allowed, "verify-commit", "2025Q2")
    git(keys.home / "to", "fsck", "--strict")
    assert keys.ask("publish", "--git", "to", "--sign", "colleague").report["published"][
        "new_commit"
    ]


@pytest.mark.parametrize("key", ["absent", "freebsd/MOVED", "ours.pub"])
def test_nothing_is_published_with_a_key_that_cannot_sign(keys, key):
    (keys.home / "ours").unlink()
    git(keys.home, "init", "--quiet", "--bare", "to")
    run = keys.ask("publish", "--git", "to", "--archive", "t.tar.gz", "--sign", key, status=1)
    assert run.codes == ["E_SIGNATURE"]
    assert not git(keys.home / "to", "branch") and not list(keys.home.glob("*t.tar.gz*"))


def anew(world, *flags):
    put(world.home, {"store": None, "out": None})
    return world.compose("--remote-cache", "cache", *flags)


READER = "--allowed-signers", "signers"


def test_signed_pushes_build_on_each_other_and_serve_any_reader(keys):
    anew(keys, "--sign", "ours")
    keys.overlay("net/ping", "mk add USES new")
    assert anew(keys, "--sign", "colleague", *READER).work["recomposed"] == ["net/ping"]
    for flags in (READER, ()):
        run = anew(keys, *flags)
        assert (run.codes, run.work["recipes_run"]) == ([], 0)
    secret = (keys.home / "ours").read_text().splitlines()[2]
    assert not any(secret in text for _, text in contents(keys.home / "cache").values())


@pytest.mark.parametrize("how", ["unsigned", "stranger", "altered", "borrowed signature"])
def test_a_cache_that_no_allowed_signer_made_is_passed_over(keys, how):
    cache = keys.home / "cache"
    cold = anew(
        keys, *{"unsigned": (), "stranger": ("--sign", "stranger")}.get(how, ("--sign", "ours"))
    )
    right = contents(keys.out)
    if how == "altered":
        pack = next(cache.glob("*.pack"))
        pack.write_bytes(pack.read_bytes()[:-1] + b"?!")
    if how == "borrowed signature":
        signature = next(cache.glob("*.sig")).read_bytes()
        put(keys.home, {"cache": None})
        anew(keys)
        put(cache, {f"{next(cache.glob('*.index')).name}.sig": signature})
    before, run = contents(cache), anew(keys, *READER)
    assert (run.codes, run.work["recipes_run"]) == (["W_REMOTE_CACHE"], cold.work["recipes_run"])
    assert (contents(keys.out), contents(cache)) == (right, before)
    anew(keys, "--sign", "ours", *READER)
    assert anew(keys, *READER).work["recipes_run"] == 0


def test_what_was_pulled_unchecked_is_not_used_or_signed_once_signers_are_named(keys):
    cold = anew(keys).work["recipes_run"]
    assert anew(keys).work["recipes_run"] == 0
    keys.run("store", "gc")
    keys.run("cache", "push", "signed", "--sign", "ours")
    assert keys.compose("--remote-cache", "signed", *READER).work["recipes_run"] == cold


def test_mistakes_in_naming_signers(keys):
    for name in ("absent", "ours.pub"):
        run = keys.run("cache", "pull", "cache", "--allowed-signers", name, "--json", status=1)
        assert run.codes == ["E_SIGNATURE"]
    assert "--sign" in keys.run("cache", "push", "cache", *READER, status=1).stderr
    run = keys.run("cache", "pull", "cache", env={"DPORTS_ALLOWED_SIGNERS": ""}, status=1)
    assert "is empty" in run.stderr


def test_what_came_from_a_signer_goes_with_that_signer(keys):
    cold = anew(keys, "--sign", "ours").work["recipes_run"]
    anew(keys, *READER)
    keys.run("store", "gc")
    ours, colleague = (keys.home / "signers").read_text().splitlines()
    for signers, runs in [(ours, 0), (colleague, cold)]:
        put(keys.home, {"signers": signers})
        assert keys.compose("--remote-cache", "cache", *READER).work["recipes_run"] == runs


@pytest.mark.parametrize("joint", ["\n", " "])
def test_a_key_that_is_given_in_place_of_its_path_is_not_printed(keys, joint):
    lines = (keys.home / "ours").read_text().splitlines()
    for command in (["config"], ["publish", *TARGET, "--archive", "t.tar.gz"]):
        run = keys.run(*command, env={"DPORTS_SIGN": joint.join(lines)}, status=1)
        assert lines[2] not in run.stdout + run.stderr
