"""What ext4 in ordered mode asks of a drive, as state machines that do no I/O and hold no bytes.

`model.Ext4` is the whole. A mount and the simulator each give it a `queue.Machine` to run on.
Places and lengths here are in blocks of 4 KiB, unless a name says otherwise.
"""
