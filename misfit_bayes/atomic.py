"""Files that appear whole or not at all, and digests that show whether they have stayed so."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from misfit_bayes.errors import InputError

_DIGEST_SIZE = hashlib.sha256().digest_size


def with_digest(content: bytes, name: str = "") -> bytes:
    """The content, and then the SHA-256 digest of `name` and the content."""
    return content + hashlib.sha256(name.encode() + content).digest()


def verified(stored: bytes, name: str = "") -> bytes | None:
    """The content that `with_digest` was given, or None if any byte or the name has changed since."""
    content = stored[:-_DIGEST_SIZE]
    return content if with_digest(content, name) == stored else None


def check_ending(path: str | os.PathLike[str], format_name: str, *endings: str) -> None:
    """Refuse a file's name that promises another format. One without an ending, such as "run_0.5", promises none."""
    ending = Path(path).suffix.lower()
    if ending not in endings and any(map(str.isalpha, ending)):
        raise InputError(f"This is written as {format_name}, and {path} names another format. End it in {endings[0]}.")


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failure to write there into one line."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"Can't write {path}: {cause}. Make room, or choose another place.") from None


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a draft, which then replaces `path` and keeps its permissions.

    It takes finished bytes, since a library that writes for itself may not survive a full disk: HDF5 does not.
    """
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".partial-{secrets.token_hex(4)}-{target.name[-100:]}")
    try:
        with writing(path):
            with draft.open("xb") as file:
                if target.is_file():
                    draft.chmod(target.stat().st_mode | 0o600)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()
