#!/bin/busybox sh
# The first process in the guest of .ci/kernel-rig: what checks.sh is written with.

/bin/busybox --install -s /bin
# The i2c-tools in /opt are to be used, not BusyBox's own.
export PATH=/opt:/bin XDG_STATE_HOME=/tmp/state
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
printf 'root:x:0:0::/:/bin/sh\nuser:x:1000:1000::/tmp:/bin/sh\n' >/etc/passwd
chmod 755 /
passed=0
failed=0

# check NAME STATUS PATTERN COMMAND...: the command must exit so, and print a match.
check() {
    local name=$1 status=$2 pattern=$3 start got
    shift 3
    start=$(date +%s)
    timeout -s KILL 120 "$@" >/tmp/output 2>&1 </dev/null
    got=$?
    if [ $got = "$status" ] && { [ -z "$pattern" ] || tr '\n' ' ' </tmp/output | grep -Eq -e "$pattern"; }; then
        passed=$((passed + 1))
        echo "ok    $group: $name ($(($(date +%s) - start)) s)"
    else
        failed=$((failed + 1))
        echo "FAIL  $group: $name: wanted exit $status and /$pattern/, got exit $got from: $*"
        tail -n 20 /tmp/output | sed 's/^/      /'
    fi
}

# Starts the group of checks called $1, unless it was left out.
group() {
    group=$1
    echo "$group" | grep -Eq -f /only
}

# Gives a shell condition 20 s to come true.
await() {
    for _ in $(seq 200); do
        eval "$1" && return
        usleep 100000
    done
    check "wait for $1" 0 '' false
}

# plug NODE BRIDGE CHIP [stretch]: starts an emulator, and waits for the node that it brings.
plug() {
    node=$1
    shift
    : >/tmp/emulator
    emulator "$@" >/tmp/emulator 2>&1 &
    emulator=$!
    await "[ -e $node ] || [ -s /tmp/emulator ]"
}

# An emulator that has ended by itself has seen something that a real bridge would not survive.
unplug() {
    kill $emulator 2>/dev/null
    wait $emulator 2>/dev/null
    [ $? = 143 ] || check "the emulator lasts" 1 '' cat /tmp/emulator
    await "[ ! -e $node ]"
}

echo "Linux $(uname -r)"
. /checks.sh
group=kernel
check "no oops or warning" 1 '' sh -c "dmesg | grep -E 'BUG:|Oops|WARNING:'"
echo "$passed passed, $failed failed"
poweroff -f
