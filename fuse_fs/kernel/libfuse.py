"""Mounts and unmounts through libfuse 3, which mfusepy loads.

libfuse never sees a request. Its released versions cannot ask for all that we need of the kernel,
such as parallel direct writes and STATX, and each callback into Python would cost a hand-over.
"""

import ctypes
import os
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import Any

from fuse_fs.host import StoreError
from fuse_fs.requirements import find_libfuse


def _load() -> Any:
    """Left alone, mfusepy prefers libfuse 2. Users' commands must not inherit our choice."""
    before = os.environ.get("FUSE_LIBRARY_PATH")
    os.environ["FUSE_LIBRARY_PATH"] = find_libfuse() or ""
    try:
        import mfusepy
    finally:
        if before is None:
            del os.environ["FUSE_LIBRARY_PATH"]
        else:
            os.environ["FUSE_LIBRARY_PATH"] = before
    if mfusepy.fuse_version_major != 3:
        raise StoreError("this process has already loaded libfuse 2; mount from another process")
    return ctypes.CDLL(find_libfuse())


_library = _load()


class _Arguments(ctypes.Structure):
    _fields_ = (("argc", c_int), ("argv", ctypes.POINTER(c_char_p)), ("allocated", c_int))


def _declare(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_library, name)
    function.restype = result
    function.argtypes = arguments
    return function


session_mount = _declare("fuse_session_mount", c_int, c_void_p, c_char_p)
session_fd = _declare("fuse_session_fd", c_int, c_void_p)
session_unmount = _declare("fuse_session_unmount", None, c_void_p)
session_destroy = _declare("fuse_session_destroy", None, c_void_p)


def new_session(options: bytes) -> int | None:
    words = (c_char_p * 4)(b"gemdisk", b"-o", options, None)
    arguments = _Arguments(3, words, 0)
    no_callbacks = (c_void_p * 1)()  # newer versions refuse a table of no length
    common = (ctypes.byref(arguments), no_callbacks, ctypes.sizeof(no_callbacks))
    if hasattr(_library, "fuse_session_new_versioned"):  # since 3.17, where the old name is a macro
        signature = (c_void_p, c_void_p, c_size_t, c_void_p, c_void_p)
        create = _declare("fuse_session_new_versioned", c_void_p, *signature)
        session = create(*common, (c_uint * 4)(3, 17, 0, 0), None)
    else:
        create = _declare("fuse_session_new", c_void_p, c_void_p, c_void_p, c_size_t, c_void_p)
        session = create(*common, None)
    _declare("fuse_opt_free_args", None, c_void_p)(ctypes.byref(arguments))
    return int(session) if session else None
