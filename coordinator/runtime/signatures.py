"""Signatures, made and checked by `ssh-keygen -Y`. We never read a key ourselves.

A *namespace* says what a signature is for, so that it cannot be passed off as one of another kind.
"""

import os
import re
import subprocess
import tempfile
from typing import IO

from protocol.diagnostics import Code, Problem, show

_FINGERPRINT = re.compile(rb"SHA256:\S+")


class SigningKey:
    """A private key's file, or that of a public key whose private one is in an agent."""

    def __init__(self, path: bytes) -> None:
        self._path = path
        listed = _ssh_keygen("-l", "-f", path)  # which needs no passphrase
        if listed.returncode or not (found := _FINGERPRINT.search(listed.stdout)):
            message = (
                f"{show(path)} {'is not an SSH key' if os.path.exists(path) else 'is not there'}"
            )
            raise Problem(Code.E_SIGNATURE, message, "name one, such as `ssh-keygen` writes")
        self._fingerprint = found[0]

    def sign(self, namespace: str, data: bytes | IO[bytes]) -> bytes:
        done = _ssh_keygen("-Y", "sign", "-n", namespace, "-f", self._path, data=data)
        if done.returncode:
            reason = show(done.stderr.strip().rpartition(b"\n")[2])
            remedy = "name a private key of mode 600. With no terminal, a locked one needs an agent"
            raise Problem(Code.E_SIGNATURE, f"{show(self._path)} cannot sign: {reason}", remedy)
        return done.stdout

    def has_signed(self, namespace: str, data: bytes, signature: bytes) -> bool:
        return signer_of(namespace, data, signature) == self._fingerprint


def signer_of(namespace: str, data: bytes, signature: bytes) -> bytes:
    """Return the fingerprint of the key that has signed this data, or nothing if none has."""
    with _as_a_file(signature) as file:
        done = _ssh_keygen("-Y", "check-novalidate", "-n", namespace, "-s", file.name, data=data)
    found = _FINGERPRINT.search(done.stdout)
    return found[0] if found and not done.returncode else b""


class AllowedSigners:
    """A file in the form that ssh-keygen(1) gives under "Allowed signers"."""

    def __init__(self, path: bytes) -> None:
        self._path = path
        remedy = "give it, in UTF-8, a line for each signer: a name, and the text of the .pub file"
        try:
            with open(path, "rb") as file:
                lines = [line for line in file if not line.lstrip().startswith(b"#")]
        except OSError as error:
            message = f"the allowed signers {show(path)} cannot be read: {error.strerror}"
            raise Problem(Code.E_SIGNATURE, message, remedy) from None
        if not any(re.search(rb"\S\s+\S+\s+AAAA", line) for line in lines):
            raise Problem(Code.E_SIGNATURE, f"{show(path)} names no allowed signer", remedy)

    def has_signed(self, namespace: str, data: bytes, signature: bytes) -> bool:
        with _as_a_file(signature) as file:
            both = "-f", self._path, "-s", file.name
            for name in _ssh_keygen("-Y", "find-principals", *both).stdout.splitlines():
                done = _ssh_keygen("-Y", "verify", *both, "-n", namespace, "-I", name, data=data)
                if not done.returncode:
                    return True
        return False


def _as_a_file(data: bytes) -> IO[bytes]:
    file = tempfile.NamedTemporaryFile(prefix="dports-")  # noqa: SIM115
    file.write(data)
    file.flush()
    return file


def _ssh_keygen(
    *arguments: str | bytes, data: bytes | IO[bytes] = b""
) -> subprocess.CompletedProcess[bytes]:
    command = [b"ssh-keygen", *map(os.fsencode, arguments)]
    try:
        if isinstance(data, bytes):
            return subprocess.run(command, input=data, capture_output=True)
        return subprocess.run(command, stdin=data, capture_output=True)
    except FileNotFoundError:
        message = "signatures need `ssh-keygen`, and there is none on PATH"
        raise Problem(Code.E_TOOL_MISSING, message, "install OpenSSH 8.2 or later") from None
