"""Tell formats apart by their first bytes, since file names often mislead."""

import re
from pathlib import Path

from bmnet.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
# torch.save began with this pickled number until it moved to zip archives.
_OLD_TORCH = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
# Protocols 2 and up have a mark. The older ones open with a class, or a memoised container.
_PICKLE = re.compile(rb"\x80[\2-\5]|c[\w.]+\n\w+\n[pq][0\0]|\([dl]p0\n|[]}]q\0")


def container_of(content: bytes, path: Path) -> str:
    """Return "zip", "npy", "mat5", "mat73", "old torch" or "text"."""
    named_mat = ".mat" in path.name.lower()
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "zip"
    if content.startswith(b"\x93NUMPY"):
        return "npy"
    if content.startswith(b"MATLAB 7.3 MAT") or content[512:520] == _HDF5:
        return "mat73"
    if content.startswith(_HDF5):
        if named_mat:
            return "mat73"
        raise InputError("This HDF5 file is not MATLAB's. Read it with h5py, and pass the arrays.")
    if content.startswith(b"MATLAB 5.0 MAT") or content[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat5"
    if _PICKLE.match(content):
        if _OLD_TORCH in content[:32]:
            return "old torch"
        raise InputError(
            "This is a pickle, which is never opened, because it could run code. If you trust it, "
            "unpickle it yourself, and pass the model to bmnet.convert or the data as an array."
        )
    if content.startswith(b"# Created by Octave") or (named_mat and b"\0" in content[:4]):
        raise InputError(
            "This looks like Octave's text format or MATLAB's version 4, which are not read. "
            "Save it again with save -v7."
        )
    if content.startswith((b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise InputError("The file is compressed, and not with gzip. Unpack it first.")
    return "text"
