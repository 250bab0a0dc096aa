#!/bin/sh
# PostgreSQL under pgbench, for 'gemdisk profile'. Run it as an ordinary user in an empty folder,
# with PostgreSQL's programs on the PATH. Load the data once, and then profile as often as you like:
#
#   pgbench.sh load
#   gemdisk profile --what-if --metric 'tps=tps = ([0-9.]+)' -- pgbench.sh
#   gemdisk profile --disks aws-gp2,aws-gp3,aws-io2,azure-premium \
#       --metric 'tps=tps = ([0-9.]+)' --need 'tps>500' -- pgbench.sh
set -eu

[ "${1-}" != load ] || initdb --no-sync data >/dev/null
sockets=$(mktemp -d)
trap 'pg_ctl -D data -s stop; rm -r "$sockets"' EXIT
pg_ctl -D data -s -l data/log -o "-k $sockets -h ''" start
if [ "${1-}" = load ]; then
    pgbench -h "$sockets" --quiet --initialize --scale 5 postgres
else
    pgbench -h "$sockets" --client 4 --transactions 500 postgres
fi
