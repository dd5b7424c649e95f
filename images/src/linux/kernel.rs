//! A packaged kernel and its modules, cached under `~/.cache/ebb`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Error, apt, at, cached, capture};

/// Which of Debian 12's kernels to take.
///
/// A release that lacks it gives its own kernel for virtual machines: see [`Kernel::release`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Series {
    /// Linux 6.1.
    #[default]
    V6_1,
    /// Linux 6.12.
    V6_12,
    /// Linux 6.1 as built for real machines. It is larger, and unlike the cloud kernels it has zswap.
    V6_1Full,
    /// Linux 6.12 as built for real machines. Its zswap can write zsmalloc's records to the disk.
    V6_12Full,
}

impl Series {
    fn metapackages(self) -> &'static [&'static str] {
        const BEST_FIRST: [&str; 3] = [
            "linux-image-6.12-cloud-amd64",
            "linux-image-cloud-amd64",
            "linux-image-virtual",
        ];
        const FULL: [&str; 3] = [
            "linux-image-6.12-amd64",
            "linux-image-amd64",
            "linux-image-virtual",
        ];
        match self {
            Self::V6_1 => &BEST_FIRST[1..],
            Self::V6_12 => &BEST_FIRST,
            Self::V6_1Full => &FULL[1..],
            Self::V6_12Full => &FULL,
        }
    }

    fn folder(self) -> &'static str {
        match self {
            Self::V6_1 => "linux-6.1",
            Self::V6_12 => "linux-6.12",
            Self::V6_1Full => "linux-6.1-full",
            Self::V6_12Full => "linux-6.12-full",
        }
    }
}

/// An unpacked kernel.
#[derive(Clone, Debug)]
pub struct Kernel {
    release: String,
    image: PathBuf,
    modules: PathBuf,
}

impl Kernel {
    /// Takes the kernel from the cache, downloading it the first time. Callers may race.
    pub fn fetch(series: Series) -> Result<Self, Error> {
        let root = cached(series.folder(), |folder| {
            apt::unpack_kernel(series.metapackages(), folder)
        })?;
        Self::find(&root).ok_or(Error::NoKernel(root))
    }

    /// What `uname -r` prints in the guest.
    pub fn release(&self) -> &str {
        &self.release
    }

    /// The bootable image.
    pub fn image(&self) -> &Path {
        &self.image
    }

    /// A module's code, uncompressed, or `None` if it is built in.
    pub(super) fn module(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let list = self.modules.join("modules.builtin");
        let built_in = fs::read_to_string(&list).map_err(at(&list))?;
        if built_in.lines().any(|line| is_module(line.as_ref(), name)) {
            return Ok(None);
        }
        let path = find_module(&self.modules, name).ok_or_else(|| Error::NoModule {
            release: self.release.clone(),
            name: name.to_owned(),
        })?;
        let code = match path.extension().and_then(|extension| extension.to_str()) {
            Some("xz") => capture(Command::new("xz").arg("-dc").arg(&path)),
            Some("zst") => capture(Command::new("zstd").arg("-dc").arg(&path)),
            _ => fs::read(&path).map_err(at(&path)),
        };
        code.map(Some)
    }

    fn find(root: &Path) -> Option<Self> {
        let parents = ["lib/modules", "usr/lib/modules"].map(|dir| root.join(dir));
        let modules = parents.iter().flat_map(|dir| children(dir)).next()?;
        let release = modules.file_name()?.to_str()?.to_owned();
        let images = [
            root.join(format!("boot/vmlinuz-{release}")),
            modules.join("vmlinuz"),
        ];
        Some(Self {
            image: images.into_iter().find(|path| path.is_file())?,
            release,
            modules,
        })
    }
}

/// The modules that must be loaded before this one, from its `.modinfo` strings.
pub(super) fn dependencies(code: &[u8]) -> Vec<String> {
    let mut strings = code.split(|&byte| byte == 0);
    let list = strings.find_map(|string| string.strip_prefix(b"depends="));
    let list = String::from_utf8_lossy(list.unwrap_or_default());
    list.split_terminator(',').map(str::to_owned).collect()
}

fn children(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

fn find_module(dir: &Path, name: &str) -> Option<PathBuf> {
    children(dir).find_map(|path| {
        if path.is_dir() && !path.is_symlink() {
            find_module(&path, name)
        } else {
            is_module(&path, name).then_some(path)
        }
    })
}

/// The kernel takes `-` and `_` in a module's name for the same.
fn is_module(path: &Path, name: &str) -> bool {
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    file.split_once(".ko")
        .is_some_and(|(stem, _)| stem.replace('-', "_") == name.replace('-', "_"))
}
