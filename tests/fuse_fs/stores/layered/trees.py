import os
import stat

from tests.fuse_fs.support import opened


def fingerprint(top, access_times=True):
    """All that could change in a real folder. Taking it changes no access time but a link's."""
    found, ahead = {}, [os.fspath(top)]
    while ahead:
        path = ahead.pop()
        status, body = os.lstat(path), None
        if stat.S_ISDIR(status.st_mode):
            with opened(path, os.O_RDONLY | os.O_NOATIME) as fd:
                ahead += [os.path.join(path, name) for name in os.listdir(fd)]
        elif stat.S_ISREG(status.st_mode):
            with opened(path, os.O_RDONLY | os.O_NOATIME) as fd:
                body = os.read(fd, status.st_size)
        # Only root can read a link unnoticed. A link's target cannot change but with its inode.
        is_safe = access_times and (os.geteuid() == 0 or not stat.S_ISLNK(status.st_mode))
        times = status.st_atime_ns * is_safe, status.st_mtime_ns, status.st_ctime_ns
        found[path] = status[:7], times, body, os.listxattr(path, follow_symlinks=False)
    return found
