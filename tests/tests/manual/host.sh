# Makes a shell in new namespaces look like root's on a host with Ebb's package. `host.rs` sets the variables.
# A failure here ends the shell, since the manual's commands must never reach this machine's own directories.
set -e

# The checkout may be under a directory that is about to be covered.
mkdir package bin etc etc/ebb lib lib/ebb mnt srv
touch package/ebb
mount --bind "$BUILT_EBB" package/ebb
cp "$GUEST" guest.elf
cp "$CONFIG" etc/ebb
cp /etc/{group,ld.so.cache,passwd} etc

mount --bind lib /var/lib
mount --bind mnt /mnt
mount --bind srv /srv
mount -t tmpfs none /dev/shm
mount -t tmpfs none /run
mount --bind etc /etc
mkdir /run/ebb
busybox ip link set lo up

# The reader's disk images. They hold no system, so QEMU is given the test guest to boot.
for image in db web; do
    truncate -s 1M $image.qcow2
done
cat > bin/qemu-system-x86_64 <<'EOF'
#!/bin/sh
case " $* " in
*" -daemonize "*)
    port=$HOME/serial/$$
    mkfifo "$port.in" "$port.out"
    set -- "$@" -cpu host -bios qboot.rom -kernel "$HOME/guest.elf" -serial "pipe:$port"
    ;;
esac
exec "$QEMU" "$@"
EOF
chmod +x bin/*
PATH=$HOME/package:$HOME/bin:$PATH

sudo() {
    "$@"
}

# Does what `packaging/ebb.service` has systemd do.
systemctl() {
    case $* in
    "start ebb")
        ebb serve --config /etc/ebb/ebb.toml 2>>"$HOME/log" &
        daemon=$!
        until ebb status >/dev/null 2>&1; do
            kill -0 $daemon && sleep 0.01 || return
        done
        ;;
    "restart ebb") kill $daemon && wait $daemon && systemctl start ebb ;;
    "reload ebb") ebb serve --config /etc/ebb/ebb.toml --check && kill -HUP $daemon ;;
    *) echo "the test's systemctl cannot do that" && false ;;
    esac
}

set +e -o pipefail
