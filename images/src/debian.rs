//! A Debian 13 host with systemd, libvirt, AppArmor and KVM, to be emulated. `debian-host/build` makes
//! its disk, and [`Shell`](crate::linux::Shell) drives it.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::linux::{Error, KERNEL_ARGS, cached, capture};
use crate::qemu::{self, Accel};

const RECIPE: [&str; 3] = [
    include_str!("../debian-host/build"),
    include_str!("../debian-host/console.service"),
    include_str!("../debian-host/serve-console"),
];

/// The host's files.
pub struct DebianHost(PathBuf);

impl DebianHost {
    /// Takes it from the cache. Building it takes root, the project's sources and a few minutes, and
    /// happens again whenever the recipe changes.
    pub fn fetch() -> Result<Self, Error> {
        let mut recipe = DefaultHasher::new();
        RECIPE.hash(&mut recipe);
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/debian-host/build");
        let build = |folder: &Path| capture(Command::new(script).arg(folder)).map(drop);
        cached(&format!("debian-13-{:016x}", recipe.finish()), build).map(Self)
    }

    /// QEMU's arguments. The host sees `share` as `/share`, and what it writes to its disk is thrown
    /// away. The caller adds the memory.
    pub fn qemu_args(&self, share: &Path) -> Vec<OsString> {
        let option = |path: &Path| path.display().to_string().replace(',', ",,");
        let (disk, share) = (option(&self.0.join("disk")), option(share));
        // With two emulated CPUs, Linux now and then crashes as it patches its own code.
        let mut args = qemu::args(&self.0.join("vmlinuz"), Accel::Tcg, 1);
        args.extend(["-initrd".into(), self.0.join("initrd").into()]);
        args.extend(
            [
                ["-M", "q35"],
                ["-cpu", "max"],
                [
                    "-append",
                    &format!("{KERNEL_ARGS} root=/dev/vda rw loglevel=1 systemd.show_status=0"),
                ],
                [
                    "-drive",
                    &format!("file={disk},if=virtio,format=raw,snapshot=on"),
                ],
                [
                    "-virtfs",
                    &format!("local,path={share},mount_tag=share,security_model=none,readonly=on"),
                ],
            ]
            .as_flattened()
            .iter()
            .map(OsString::from),
        );
        args
    }
}
