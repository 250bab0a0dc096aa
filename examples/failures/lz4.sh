#!/bin/sh
# lz4 1.9.4 does not test the closing of its output. If the disk fills at the last write, --rm
# deletes the input, and lz4 exits 0. Arguments go to gemdisk fail.
exec gemdisk fail "$@" --setup 'seq 1000 > data' -- lz4 --quiet --rm data data.lz4
