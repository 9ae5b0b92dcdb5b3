#!/bin/bash
# A one-node Slurm on loopback, from Debian's packages, for tests and for trying the `slurm` manager. Needs root.
#
#   scripts/slurm.sh install               installs the packages, unless they are there
#   scripts/slurm.sh run DIRECTORY PORT    serves on PORT and PORT + 1 until it is stopped
#
# Slurm's commands reach it with SLURM_CONF=DIRECTORY/slurm.conf.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

install_packages() {
    if ! type munged slurmctld slurmd sbatch ip >/dev/null 2>&1; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
            iproute2 munge slurm-client slurmctld slurmd
    fi
}

configure() {
    cat >"$SLURM_CONF" <<CONF
ClusterName=scaler
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$directory/munge.socket
StateSaveLocation=$directory/state
SlurmdSpoolDir=$directory/spool
SlurmctldPidFile=$directory/slurmctld.pid
SlurmdPidFile=$directory/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
# The node claims eight CPUs, however many it has.
SlurmdParameters=config_overrides
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=8
PartitionName=main Nodes=node Default=YES State=UP
PartitionName=closed Nodes=node State=DOWN
CONF
}

stop() {
    timeout 5 scancel --user=root || true
    for _ in {1..40}; do
        [[ -n "$(timeout 5 squeue --noheader)" ]] || break
        sleep 0.25
    done
    kill "${daemons[@]}" || true
    wait
    [[ -z "$added_address" ]] || ip address del "$added_address" dev lo
}

run() {
    mkdir -p "$1"/{state,spool}
    directory="$(realpath "$1")" port="$2" daemons=() added_address=
    export SLURM_CONF="$directory/slurm.conf"
    configure
    # The resolver gives Slurm no address at all on a machine whose only one is 127.0.0.1.
    if [[ "$(ip -4 -oneline address | wc -l)" -lt 2 ]]; then
        added_address=127.0.0.2/8
        ip address add "$added_address" dev lo
    fi
    trap stop EXIT
    trap exit INT TERM

    (umask 077 && head -c 128 /dev/urandom >"$directory/munge.key")
    munged --foreground --force --key-file="$directory/munge.key" --socket="$directory/munge.socket" \
        --pid-file="$directory/munged.pid" --seed-file="$directory/munge.seed" &
    daemons+=($!)
    until [[ -S "$directory/munge.socket" ]]; do
        kill -0 "${daemons[0]}"
        sleep 0.05
    done
    slurmctld -D -c &
    daemons+=($!)
    slurmd -D -N node &
    daemons+=($!)
    wait -n
}

case "${1-} $#" in
"install 1") install_packages ;;
"run 3") run "$2" "$3" ;;
*) sed -n '2,7s/^# \?//p' "$0" >&2 && exit 2 ;;
esac
