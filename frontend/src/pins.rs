//! Looks at what a VMM has open and locked, for what asking the kernel about a page cannot tell.
//!
//! Some devices need every page before they pin it. And where the kernel cannot be asked at all, a
//! VM is paged only if it has nothing that might pin a page.

use std::fs;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::thread;

use crate::devices::DEVICES;

/// Libraries lock a few pages for their keys. More than this is guest memory.
const LOCKED_KIB_ALLOWED: u64 = 1024;

/// An io_uring says nothing of itself while it is busy. After this many looks, assume the worst.
const RING_LOOKS: u32 = 64;

const PINNED: &str = "it has pinned memory, such as io_uring registered buffers or RDMA";

/// Open files whose pins can wait for a fault, by the start of their names.
const FAULTABLE_PINS: [(&str, &str); 2] = [
    ("/dev/vhost-scsi", "vhost-scsi"),
    ("/dev/infiniband/", "RDMA"),
];

/// Character devices whose commands go straight to the caller's pages.
const DIRECT_DEVICES: [&str; 4] = ["/dev/sg", "/dev/bsg/", "/dev/nvme", "/dev/ng"];

/// File systems that are known to copy, unless a file is opened with `O_DIRECT`. FUSE may not.
const COPYING_FILE_SYSTEMS: &str =
    "btrfs cgroup2 devpts devtmpfs ext2 ext3 ext4 f2fs proc ramfs rootfs squashfs sysfs tmpfs xfs";

/// What may pin guest pages in one process. Each cause is in words.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Pins {
    /// A pin that may last for as long as the VM does.
    pub lasting: Option<String>,
    /// Such a pin, if the VM must be held for it even where the kernel tells which pages are pinned.
    pub needs_all_pages: Option<String>,
    /// Direct I/O, whose pins end with its requests.
    pub direct_io: Option<String>,
    /// Whether an io_uring keeps files open without descriptors, which may be direct ones.
    pub has_ring: bool,
    /// Whether the process could not be looked at. Then `lasting` says why.
    pub is_unreadable: bool,
}

impl Pins {
    /// Looks at the process whose folder in `/proc` this is.
    pub fn of(process: &Path) -> Self {
        let mut pins = Self::default();
        if let Err(error) = pins.read(process) {
            pins.lasting = Some(format!("cannot read {}: {error}", process.display()));
            pins.is_unreadable = true;
        }
        pins
    }

    /// Whether that process has locked guest memory. This is much cheaper than [`Self::of`].
    pub fn is_locked(process: &Path) -> bool {
        fs::read(process.join("status")).is_ok_and(|status| locked_kib(&status) > 0)
    }

    /// How much long-term pinned or locked memory the kernel charges that process for.
    pub fn charged_bytes(process: &Path) -> u64 {
        let status = fs::read(process.join("status")).unwrap_or_default();
        (pinned_kib(&status) + locked_kib(&status)) << 10
    }

    /// Anything that may pin a page.
    pub fn any(self) -> Option<String> {
        let ring = self
            .has_ring
            .then(|| "it has files registered with io_uring".to_owned());
        self.lasting.or(self.direct_io).or(ring)
    }

    fn read(&mut self, process: &Path) -> io::Result<()> {
        let status = fs::read(process.join("status"))?;
        if pinned_kib(&status) > 0 {
            self.lasting = Some(PINNED.into());
        }
        if locked_kib(&status) > 0 {
            self.need_all_pages("it has locked memory".into());
        }
        let mounts = fs::read(process.join("mountinfo")).unwrap_or_default();
        let copying = copying_mounts(&String::from_utf8_lossy(&mounts));
        for entry in fs::read_dir(process.join("fd"))? {
            let entry = entry?;
            let info = process.join("fdinfo").join(entry.file_name());
            match self.note(&entry.path(), &info, &copying) {
                // The descriptor was closed meanwhile.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn need_all_pages(&mut self, cause: String) {
        self.lasting = Some(cause.clone());
        self.needs_all_pages = Some(cause);
    }

    fn note(&mut self, link: &Path, info: &Path, copying: &[u64]) -> io::Result<()> {
        let target = fs::read_link(link)?;
        let name = target.to_string_lossy();
        let is_named = |start: &&str| name.starts_with(start);
        if let Some(device) = DEVICES
            .iter()
            .find(|device| device.files.iter().any(is_named))
        {
            self.need_all_pages(device.cause());
        } else if let Some((_, what)) = FAULTABLE_PINS.iter().find(|(start, _)| is_named(start)) {
            self.lasting = Some(format!("{what} pins its memory"));
        } else if name == "anon_inode:[io_uring]" {
            self.note_ring(info)?;
        } else if self.direct_io.is_none() && target.is_absolute() && !name.starts_with("/memfd:") {
            let (info, shown) = (fs::read(info)?, String::from_iter(name.chars().take(256)));
            if is_direct(&name, link, &info)? {
                self.direct_io = Some(format!("it does direct I/O on {shown:?}"));
            } else if field(&info, "mnt_id:", 10).is_none_or(|id| !copying.contains(&id)) {
                self.direct_io = Some(format!("the file system of {shown:?} may do direct I/O"));
            }
        }
        Ok(())
    }

    fn note_ring(&mut self, info: &Path) -> io::Result<()> {
        for _ in 0..RING_LOOKS {
            let info = fs::read(info)?;
            if let Some(files) = field(&info, "UserFiles:", 10) {
                self.has_ring |= files > 0;
                // Newer kernels leave these out of `VmPin` if the process has `CAP_IPC_LOCK`.
                if field(&info, "UserBufs:", 10) > Some(0) {
                    self.lasting = Some(PINNED.into());
                }
                return Ok(());
            }
            thread::yield_now();
        }
        self.has_ring = true;
        Ok(())
    }
}

/// The numbers of the mounts in a `mountinfo` whose file systems copy.
fn copying_mounts(table: &str) -> Vec<u64> {
    let number = |line: &str| {
        let kind = line.split_once(" - ")?.1.split(' ').next()?;
        let copies = COPYING_FILE_SYSTEMS.split(' ').any(|known| known == kind);
        line.split(' ').next().filter(|_| copies)?.parse().ok()
    };
    table.lines().filter_map(number).collect()
}

fn is_direct(name: &str, link: &Path, info: &[u8]) -> io::Result<bool> {
    let flags = field(info, "flags:", 8).ok_or(io::ErrorKind::InvalidData)?;
    // A block device takes SCSI commands, which are direct however it was opened.
    Ok(flags & u64::from(libc::O_DIRECT.unsigned_abs()) != 0
        || DIRECT_DEVICES.iter().any(|device| name.starts_with(device))
        || (name.starts_with("/dev/") && fs::metadata(link)?.file_type().is_block_device()))
}

fn pinned_kib(status: &[u8]) -> u64 {
    field(status, "VmPin:", 10).unwrap_or(0)
}

/// VFIO's pins are charged as locked memory too.
fn locked_kib(status: &[u8]) -> u64 {
    let locked = field(status, "VmLck:", 10);
    locked.filter(|kib| *kib > LOCKED_KIB_ALLOWED).unwrap_or(0)
}

/// The number after `key`, in a file of `/proc` that has one key a line.
fn field(text: &[u8], key: &str, radix: u32) -> Option<u64> {
    let text = String::from_utf8_lossy(text);
    let rest = text.lines().find_map(|line| line.strip_prefix(key))?;
    u64::from_str_radix(rest.split_whitespace().next()?, radix).ok()
}

/// For `fuzz/`: whether any of this file's parsers finds something in the input.
#[doc(hidden)]
pub fn fuzz_procfs(input: &[u8]) -> bool {
    let mounts = copying_mounts(&String::from_utf8_lossy(input));
    (pinned_kib(input) > 0)
        | (locked_kib(input) > 0)
        | field(input, "flags:", 8).is_some()
        | !mounts.is_empty()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// A made-up `/proc/PID` with one open file, on a mount of this kind.
    fn pins(status: &str, target: &str, flags: i32, kind: &str) -> Pins {
        let process = tempfile::tempdir().unwrap();
        let at = |name: &str| process.path().join(name);
        fs::create_dir(at("fd")).unwrap();
        fs::create_dir(at("fdinfo")).unwrap();
        fs::write(at("status"), status).unwrap();
        symlink(target, at("fd/7")).unwrap();
        let info = format!("pos:\t0\nflags:\t0{flags:o}\nmnt_id:\t9\nUserFiles:\t1\n");
        fs::write(at("fdinfo/7"), info).unwrap();
        fs::write(at("mountinfo"), format!("9 1 8:1 / / rw - {kind} x rw\n")).unwrap();
        Pins::of(process.path())
    }

    #[test]
    fn a_buffered_disk_pins_nothing() {
        let status = "VmLck:\t  64 kB\nVmPin:\t  0 kB\n";
        assert_eq!(
            pins(status, "/disk.img", libc::O_RDWR, "ext4"),
            Pins::default()
        );
    }

    #[test]
    fn assigned_devices_pin_for_good() {
        for (target, cause) in [
            ("/dev/vfio/12", "VFIO"),
            ("/dev/vhost-vdpa-0", "vDPA"),
            ("/dev/infiniband/uverbs0", "RDMA"),
        ] {
            assert!(
                pins("", target, 0, "devtmpfs")
                    .lasting
                    .unwrap()
                    .contains(cause)
            );
        }
    }

    #[test]
    fn direct_io_may_pin_but_does_not_need_every_page() {
        for found in [
            pins("", "/disk.img", libc::O_DIRECT, "ext4"),
            pins("", "/disk.img", libc::O_RDWR, "fuse.mergerfs"),
            pins("", "/dev/sg0", 0, "devtmpfs"),
            pins("", "anon_inode:[io_uring]", 0, "ext4"),
        ] {
            assert_eq!((&found.lasting, &found.needs_all_pages), (&None, &None));
            assert!(found.any().is_some());
        }
    }

    #[test]
    fn a_ring_may_pin_unless_it_says_that_it_has_nothing_registered() {
        let folder = tempfile::tempdir().unwrap();
        let info = folder.path().join("7");
        for (text, may_pin) in [
            ("UserFiles:\t0\nUserBufs:\t0\n", false),
            ("UserFiles:\t0\nUserBufs:\t1\n", true),
            ("pos:\t0\n", true),
        ] {
            fs::write(&info, text).unwrap();
            let mut found = Pins::default();
            found.note_ring(&info).unwrap();
            assert_eq!(found.any().is_some(), may_pin, "{text}");
        }
    }

    #[test]
    fn a_process_that_cannot_be_read_counts_as_pinned() {
        assert!(Pins::of(Path::new("/proc/0")).lasting.is_some());
    }
}
