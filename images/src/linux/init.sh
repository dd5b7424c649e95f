#!/bin/busybox sh
# The Linux guest's first process. shell.rs is the other end of its console.

set -e
/bin/busybox mkdir -p /dev /mnt /proc /sbin /sys /tmp
/bin/busybox mount -t proc proc /proc
/bin/busybox --install -s /sbin
export PATH=/bin:/sbin
mount -t devtmpfs dev /dev
mount -t sysfs sys /sys
mount -t tmpfs -o size=100% tmp /tmp
for module in /modules/*.ko; do
    [ ! -e "$module" ] || insmod "$module"
done
rm -rf /modules
ip link set lo up
stty -echo -icanon
set +e

printf '\n@ebb ready\n'
# In a subshell, because the end of an orphan interrupts init, whose `read` then drops what it has.
(
    while read -r escaped; do
        sh -c "$(printf %b "$escaped")" </dev/null
        printf '\n@ebb status %d\n' $?
    done
)
exit
