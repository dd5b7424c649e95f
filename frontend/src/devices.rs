//! Devices that take guest pages in a way that cannot wait for a fault, and the requests that have
//! them do it. Some fail on a page that is missing or write-protected, and some fill it with zeros.

use std::io;

use linux_raw_sys::ioctl::UFFDIO_API;

/// A smaller piece of memory is firmware, or the like.
pub const LEAST_GUEST_BYTES: u64 = 8 << 20;

/// What a request is about to pin.
#[derive(Clone, Copy)]
pub enum PinScope {
    /// The addresses whose start and length are at these offsets of its argument.
    Addresses(u64, u64),
    /// Pages of a memfd. The kernel fills their holes itself.
    File,
    /// All guest RAM, now and as it is added. The VMM names it in plain writes, which go unseen.
    Everything,
}

pub struct Device {
    name: &'static str,
    /// How the names of its open files start.
    pub files: &'static [&'static str],
    requests: &'static [(u32, PinScope)],
}

const VFIO_IOMMU_MAP_DMA: u32 = 0x3b71;
const IOMMU_IOAS_MAP: u32 = 0x3b85;
const IOMMU_IOAS_MAP_FILE: u32 = 0x3b8f;
const VHOST_VDPA_SET_STATUS: u32 = 0x4001_af72;
const UDMABUF_CREATE: u32 = 0x4018_7542;
const UDMABUF_CREATE_LIST: u32 = 0x4008_7543;

const KVM_SET_USER_MEMORY_REGION: u32 = 0x4020_ae46;
const KVM_SET_USER_MEMORY_REGION2: u32 = 0x40a0_ae49;

pub const DEVICES: [Device; 5] = [
    Device {
        name: "a VFIO device",
        files: &["/dev/vfio/", "anon_inode:[vfio-device]"],
        requests: &[(VFIO_IOMMU_MAP_DMA, PinScope::Addresses(8, 24))],
    },
    Device {
        name: "an iommufd device",
        files: &["/dev/iommu"],
        requests: &[
            (IOMMU_IOAS_MAP, PinScope::Addresses(16, 24)),
            (IOMMU_IOAS_MAP_FILE, PinScope::File),
        ],
    },
    Device {
        name: "a vDPA device",
        files: &["/dev/vhost-vdpa"],
        requests: &[(VHOST_VDPA_SET_STATUS, PinScope::Everything)],
    },
    Device {
        name: "udmabuf",
        files: &["/dev/udmabuf"],
        requests: &[
            (UDMABUF_CREATE, PinScope::File),
            (UDMABUF_CREATE_LIST, PinScope::File),
        ],
    },
    Device {
        name: "memory encryption",
        files: &["/dev/sev", "anon_inode:[kvm-gmem]"],
        requests: &[],
    },
];

impl Device {
    /// Why a VM that has it is held.
    pub fn cause(&self) -> String {
        format!("{} pins its memory", self.name)
    }

    /// The device to which an `ioctl` request belongs, if that request pins memory.
    pub fn pinning_with(request: u32) -> Option<(&'static Self, PinScope)> {
        DEVICES.iter().find_map(|device| {
            let mut requests = device.requests.iter();
            Some((device, requests.find(|(known, _)| *known == request)?.1))
        })
    }
}

/// The `ioctl` requests that a front end must see.
pub fn watched_ioctls() -> impl Iterator<Item = u32> {
    let pinning = DEVICES.iter().flat_map(|device| device.requests);
    let others = [
        UFFDIO_API,
        KVM_SET_USER_MEMORY_REGION,
        KVM_SET_USER_MEMORY_REGION2,
    ];
    pinning.map(|(request, _)| *request).chain(others)
}

/// One of KVM's memory slots, as a request is about to set it.
pub struct Slot {
    pub number: u64,
    pub logs_writes: bool,
    pub address: u64,
    /// Zero deletes it.
    pub len: u64,
}

impl Slot {
    /// The slot that this request sets, if it sets one. `word` reads its argument.
    pub fn set_by(request: u32, word: impl Fn(u64) -> io::Result<u64>) -> Option<Self> {
        const KVM_MEM_LOG_DIRTY_PAGES: u64 = 1;
        if ![KVM_SET_USER_MEMORY_REGION, KVM_SET_USER_MEMORY_REGION2].contains(&request) {
            return None;
        }
        let number_and_flags = word(0).ok()?;
        Some(Self {
            number: number_and_flags & u64::from(u32::MAX),
            logs_writes: number_and_flags >> 32 & KVM_MEM_LOG_DIRTY_PAGES != 0,
            len: word(16).ok()?,
            address: word(24).ok()?,
        })
    }
}

/// Whether this request gives KVM enough memory to run a guest in. `word` reads its argument.
pub fn gives_ram_to_kvm(request: u32, word: impl Fn(u64) -> io::Result<u64>) -> bool {
    Slot::set_by(request, word).is_some_and(|slot| slot.len >= LEAST_GUEST_BYTES)
}
