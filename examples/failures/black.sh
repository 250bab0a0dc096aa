#!/bin/sh
# black 23.1 truncates a source file before it writes the new text, so a full disk empties it.
# https://github.com/psf/black/issues/2479
# Arguments go to gemdisk fail.
exec gemdisk fail "$@" --setup 'echo "x=[1,2]" > code.py' -- black --quiet code.py
