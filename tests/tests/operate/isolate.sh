# Runs a command, in a new mount namespace, where libvirt finds neither the host's cgroups nor its
# services. Debian's libvirt does not start without a user that only its system package makes.
set -e
umount --recursive /sys/fs/cgroup
mount -t tmpfs none /run
{ cat /etc/passwd; echo libvirt-qemu:x:64055:64055::/nonexistent:/bin/false; } >/run/passwd
{ cat /etc/group; echo libvirt-qemu:x:64055:; echo kvm:x:64056:; } >/run/group
mount --bind /run/passwd /etc/passwd
mount --bind /run/group /etc/group
exec "$@"
