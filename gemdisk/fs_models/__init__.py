"""Models of file systems: what each call asks of the drive. They hold no bytes and do no I/O.

Each folder is one model, and the files beside them are what the models share.
"""
