"""What XFS asks of a drive, as state machines that do no I/O and hold no bytes.

`model.Xfs` is the whole. Places and lengths here are in blocks of 4 KiB, unless a name says
otherwise. The sources are "XFS Algorithms & Data Structures", the kernel's "XFS Logging Design"
and its fs/xfs.
"""
