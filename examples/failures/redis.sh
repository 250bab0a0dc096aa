#!/bin/sh
# Redis 7.0 keeps no checksums in its append-only file, so it serves a value with a flipped bit.
# https://github.com/redis/redis/issues/3730
# The check lets it refuse to start, but not answer wrongly. Arguments go to gemdisk fail.
start='redis-server --port 0 --unixsocket socket --save "" --appendonly yes > /dev/null &
    until [ "$(redis-cli -s socket ping 2>&1)" = PONG ]; do kill -0 $! || exit; sleep 0.02; done'
exec gemdisk fail --kinds flip "$@" \
    --setup "$start"'
        seq -s , 100 | redis-cli -s socket -x set key > /dev/null && redis-cli -s socket shutdown
        wait' \
    --check '[ "$GEMDISK_STATUS" != 0 ] || grep -qx "$(seq -s , 100)" "$GEMDISK_OUTPUT" ||
        { echo "it served $(cat "$GEMDISK_OUTPUT")"; exit 1; }' \
    -- sh -c "$start"'
        redis-cli -s socket get key'
