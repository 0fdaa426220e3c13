"""What disks and copies do to files."""


def damaged(content, rng):
    """The content with a flipped bit, a block of zeros or of random bytes, or its end cut off."""
    at, size = int(rng.integers(len(content))), int(rng.choice([8, 512, 4096]))
    kind, result = rng.choice(["bit", "zeros", "noise", "cut"]), bytearray(content)
    if kind == "bit":
        result[at] ^= 1 << int(rng.integers(8))
    elif kind == "cut":
        del result[at:]
    else:
        size = min(size, len(content) - at)
        result[at : at + size] = bytes(size) if kind == "zeros" else rng.bytes(size)
    return bytes(result) if result != content else damaged(content, rng)
