//! Finds out whether a VMM can write to guest memory without a fault.
//!
//! A device that writes to a pinned page ignores write protection, and the kernel does not say which
//! shared pages are pinned. So this looks at what the process has open instead.

use std::fs;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

/// Libraries lock a few pages for their keys. More than this is guest memory.
const LOCKED_KIB_ALLOWED: u64 = 1024;

/// Open files that let a device reach memory at any time, by the start of their names.
const LASTING_PINS: [(&str, &str); 9] = [
    ("/dev/vfio/", "a VFIO device"),
    ("anon_inode:[vfio-device]", "a VFIO device"),
    ("/dev/iommu", "an iommufd device"),
    ("/dev/vhost-vdpa", "a vDPA device"),
    ("/dev/vhost-scsi", "vhost-scsi"),
    ("/dev/infiniband/", "RDMA"),
    ("/dev/udmabuf", "udmabuf"),
    ("/dev/sev", "memory encryption"),
    ("anon_inode:[kvm-gmem]", "a confidential guest"),
];

/// Character devices whose commands go straight to the caller's pages.
const DIRECT_DEVICES: [&str; 4] = ["/dev/sg", "/dev/bsg/", "/dev/nvme", "/dev/ng"];

/// What may pin guest pages in one process. Each field gives the cause in words.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Pins {
    /// A pin that no barrier ends.
    pub lasting: Option<String>,
    /// Direct I/O, whose pins end with its requests.
    pub direct_io: Option<String>,
    /// Whether there is an io_uring, which can keep a direct file open without a descriptor.
    pub has_ring: bool,
}

impl Pins {
    /// Looks at the process whose folder in `/proc` this is.
    pub fn of(process: &Path) -> Self {
        Self::read(process).unwrap_or_else(|error| Self {
            lasting: Some(format!("cannot read {}: {error}", process.display())),
            ..Self::default()
        })
    }

    /// What stands in the way of eviction where the VMM's I/O cannot be waited for.
    pub fn without_barrier(self) -> Option<String> {
        let ring = self.has_ring.then(|| "it uses io_uring".to_owned());
        let unbounded = self.direct_io.or(ring);
        self.lasting
            .or(unbounded.map(|cause| format!("{cause}, and it offers no I/O barrier")))
    }

    fn read(process: &Path) -> io::Result<Self> {
        let mut pins = Self {
            lasting: pinned_memory(&fs::read(process.join("status"))?),
            ..Self::default()
        };
        for entry in fs::read_dir(process.join("fd"))? {
            let entry = entry?;
            let info = process.join("fdinfo").join(entry.file_name());
            match pins.note(&entry.path(), &info) {
                // The descriptor was closed meanwhile.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                outcome => outcome?,
            }
        }
        Ok(pins)
    }

    fn note(&mut self, link: &Path, info: &Path) -> io::Result<()> {
        let target = fs::read_link(link)?;
        let name = target.to_string_lossy();
        if let Some((_, what)) = LASTING_PINS.iter().find(|(p, _)| name.starts_with(p)) {
            self.lasting = Some(format!("{what} pins its memory"));
        } else if name == "anon_inode:[io_uring]" {
            self.has_ring = true;
        } else if self.direct_io.is_none() && target.is_absolute() && is_direct(&name, link, info)?
        {
            let name: String = name.chars().take(256).collect();
            self.direct_io = Some(format!("it does direct I/O on {name:?}"));
        }
        Ok(())
    }
}

fn is_direct(name: &str, link: &Path, info: &Path) -> io::Result<bool> {
    let flags = field(&fs::read(info)?, "flags:", 8).ok_or(io::ErrorKind::InvalidData)?;
    // A block device takes SCSI commands, which are direct however it was opened.
    Ok(flags & u64::from(libc::O_DIRECT.unsigned_abs()) != 0
        || DIRECT_DEVICES.iter().any(|device| name.starts_with(device))
        || (name.starts_with("/dev/") && fs::metadata(link)?.file_type().is_block_device()))
}

fn pinned_memory(status: &[u8]) -> Option<String> {
    if field(status, "VmPin:", 10) > Some(0) {
        Some("it has pinned memory, such as io_uring registered buffers or RDMA".into())
    } else if field(status, "VmLck:", 10) > Some(LOCKED_KIB_ALLOWED) {
        Some("it has locked memory".into())
    } else {
        None
    }
}

/// The number after `key`, in a file of `/proc` that has one key a line.
fn field(text: &[u8], key: &str, radix: u32) -> Option<u64> {
    let text = String::from_utf8_lossy(text);
    let rest = text.lines().find_map(|line| line.strip_prefix(key))?;
    u64::from_str_radix(rest.split_whitespace().next()?, radix).ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// A made-up `/proc/PID` with one open file, since test machines have no VFIO or RDMA.
    fn pins(status: &str, target: &str, flags: i32) -> Pins {
        let process = tempfile::tempdir().unwrap();
        let at = |name: &str| process.path().join(name);
        fs::create_dir(at("fd")).unwrap();
        fs::create_dir(at("fdinfo")).unwrap();
        fs::write(at("status"), status).unwrap();
        symlink(target, at("fd/7")).unwrap();
        fs::write(at("fdinfo/7"), format!("pos:\t0\nflags:\t0{flags:o}\n")).unwrap();
        Pins::of(process.path())
    }

    #[test]
    fn fuzz_status_and_fdinfo() {
        let seeds = [
            "VmLck:\t  4096 kB\nVmPin:\t  0 kB\n",
            "pos:\t0\nflags:\t0140002\n",
        ];
        ebb_fuzz::bytes(&seeds, |text| {
            pinned_memory(text).is_some() | field(text, "flags:", 8).is_some()
        });
    }

    #[test]
    fn a_buffered_disk_pins_nothing() {
        let status = "VmLck:\t  64 kB\nVmPin:\t  0 kB\n";
        assert_eq!(pins(status, "/disk.img", libc::O_RDWR), Pins::default());
    }

    #[test]
    fn assigned_devices_pin_for_good() {
        for (target, cause) in [
            ("/dev/vfio/12", "VFIO"),
            ("/dev/vhost-vdpa-0", "vDPA"),
            ("/dev/infiniband/uverbs0", "RDMA"),
        ] {
            assert!(pins("", target, 0).lasting.unwrap().contains(cause));
        }
    }

    #[test]
    fn direct_io_needs_a_barrier() {
        for found in [
            pins("", "/disk.img", libc::O_DIRECT),
            pins("", "/dev/sg0", 0),
            pins("", "anon_inode:[io_uring]", 0),
        ] {
            assert_eq!(found.lasting, None);
            assert!(found.without_barrier().unwrap().contains("no I/O barrier"));
        }
    }

    #[test]
    fn a_process_that_cannot_be_read_counts_as_pinned() {
        assert!(Pins::of(Path::new("/proc/0")).lasting.is_some());
    }
}
