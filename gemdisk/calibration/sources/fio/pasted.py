"""The command lines and job files that people paste above fio's plain output.

The output itself leaves out direct=1, O_SYNC, pacing and more. The text around it is free, so
whatever is not understood is passed over.
"""

import re

from gemdisk.calibration.sources.fio.reports import option

Options = dict[str, str]

_COMMAND = re.compile(r"(?:^|[\s/$#%`])fio\s+(?=[-–—\\])", re.IGNORECASE)
_ARGUMENT = re.compile(
    r"(?<!\S)[-–—]{1,2}([a-z]\w*)(?:(?:=|\s(?![-–—\\|>]))(\"[^\"]{0,300}\"|'[^']{0,300}'|[^\s;`]*))?",
    re.IGNORECASE,
)
_SECTION = re.compile(r"\[([^][]+)\]")
_SETTING = re.compile(r"([a-z]\w*)\s*(?:=\s*(.*))?", re.IGNORECASE)
_MOST_OPTIONS = 300  # of a job; fio has fewer
_MOST_SECTIONS = 4096  # fio's own limit on jobs


class _Jobs:
    def __init__(self) -> None:
        self.found: dict[str, list[Options]] = {}
        self.begin_file()

    def begin_file(self) -> None:
        self.shared: Options = {}
        self._current = self.shared

    def add(self, key: str, value: str) -> None:
        key, value = option(key, value.strip("\"'"))
        if key == "name" and value.lower() == "global":
            self._current = self.shared
        elif key == "name":
            self._current = dict(self.shared)
            if len(self.found) < _MOST_SECTIONS:
                self.found.setdefault(value.lower(), []).append(self._current)
        elif len(self._current) < _MOST_OPTIONS:
            self._current[key] = value


def pasted_jobs(text: str) -> dict[str, list[Options]]:
    """The options of each job, by its name in lower case. Several commands may use one name."""
    jobs = _Jobs()
    for_files: Options = {}
    in_command = in_file = False
    for line in filter(None, (line.strip() for line in text.split("\n"))):
        bare = line.partition(";")[0].partition("#")[0].strip()
        if command := _COMMAND.search(line):
            jobs.begin_file()
            line, in_command, in_file = line[command.end() :], True, False
        if in_command := in_command and line[0] in "-–—\\":
            arguments = _ARGUMENT.findall(line)
            for key, value in arguments:
                jobs.add(key, value)
            for_files = jobs.shared
        elif section := _SECTION.fullmatch(bare):
            if not in_file:
                jobs.begin_file()
            jobs.add("name", section[1])
            in_file = True
        elif in_file and (setting := _SETTING.fullmatch(bare)):
            if setting[1].lower() != "name":
                jobs.add(setting[1], setting[2] or "")
        elif bare:
            in_file = False
    if any(_SECTION.fullmatch(line.strip()) for line in text.split("\n")):
        # As in `fio --direct=1 job.fio`, the command's options hold for the file's jobs.
        return {name: [for_files | one for one in same] for name, same in jobs.found.items()}
    return jobs.found
