"""Defaults that the command line shows without loading the engine."""

DEFAULT_DISK = "hdd-7200"
DEFAULT_SCHEDULER = "bfq"
MAIN_DISK = "main"  # the name of the one that --disk chooses, beside those of --mount
TIME_MODES = ("real", "steal", "fast")
GROUPINGS = ("process", "name", "pgid", "user", "cgroup")
MODELLED_FILE_SYSTEMS = ("ext4", "xfs")
FILE_SYSTEMS = ("ext4", "xfs", "btrfs")
