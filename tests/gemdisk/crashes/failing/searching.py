"""Runs a whole search within the test's process, which spares it the command line's start."""

import shlex
from contextlib import nullcontext

from gemdisk.crashes.failing.points import parse_kinds
from gemdisk.crashes.failing.search import run_search
from gemdisk.crashes.failing.staging import Plan
from tests.gemdisk.crashes.trying import PYTHON


def search(command, setup=None, kinds="", **options):
    """`command` is a shell line too."""
    options = {"jobs": 2, "kinds": parse_kinds([kinds])} | options
    plan = Plan(command=["sh", "-c", command], setup=setup, **options)
    return run_search(plan, nullcontext(lambda share: None))


def python(code):
    prelude = """import os, sys, time
careful = os.environ.get('TWIN') == 'careful'
def put(name, data, sync=False):
    with open(name, 'wb') as file:
        file.write(data); file.flush()
        if sync: os.fsync(file)
def get(name):
    with open(name, 'rb') as file: return file.read()
"""
    return f"{PYTHON} -c {shlex.quote(prelude + code)}"
