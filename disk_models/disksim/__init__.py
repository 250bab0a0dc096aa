"""A reader of DiskSim's descriptions of drives: ``.diskspecs``, ``.model`` and ``.seek`` files.

What each parameter means is taken from the manual and source of DiskSim 4.0, by the Parallel
Data Laboratory of Carnegie Mellon University.
"""

from disk_models.disksim.loader import load_diskspecs as load_diskspecs
