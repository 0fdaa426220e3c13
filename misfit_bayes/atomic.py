"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from misfit_bayes.errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write to, which replaces `path`, keeping its permissions, once the block has ended well."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".partial-{secrets.token_hex(4)}-{target.name[-100:]}")
    try:
        draft.touch(exist_ok=False)
        if target.is_file():
            draft.chmod(target.stat().st_mode | 0o600)
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}. Choose another place.") from None
    finally:
        if draft.exists():
            draft.unlink()
