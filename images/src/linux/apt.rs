//! Unpacks kernel packages without installing them, which needs no root.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{Error, at, capture};

/// Some releases put the image and the modules in packages of their own.
const KERNEL_PARTS: [&str; 3] = ["linux-image-", "linux-binary-", "linux-modules-"];

/// Unpacks into `root` the kernel behind the first of `metapackages` that apt knows.
pub fn unpack_kernel(metapackages: &[&str], root: &Path) -> Result<(), Error> {
    let packages = resolve(metapackages)?;
    let downloads = tempfile::tempdir_in(root).map_err(at(root))?;
    let mut download = Command::new("apt-get");
    download.arg("download").args(packages);
    capture(download.current_dir(&downloads)).map_err(|error| Error::Download(error.into()))?;

    for entry in fs::read_dir(&downloads).map_err(at(&downloads))? {
        let deb = entry.map_err(at(&downloads))?.path();
        capture(Command::new("dpkg-deb").arg("-x").arg(deb).arg(root))?;
    }
    Ok(())
}

fn resolve(metapackages: &[&str]) -> Result<Vec<String>, Error> {
    for metapackage in metapackages {
        let mut packages = parts_needed_by(metapackage)?;
        let mut visited = 0;
        while let Some(package) = packages.get(visited) {
            let mut parts = parts_needed_by(package)?;
            parts.retain(|part| !packages.contains(part));
            packages.append(&mut parts);
            visited += 1;
        }
        if !packages.is_empty() {
            return Ok(packages);
        }
    }
    Err(Error::NoKernelPackage(metapackages.join(", ")))
}

/// Gives nothing for a package that apt does not know.
fn parts_needed_by(package: &str) -> Result<Vec<String>, Error> {
    match capture(Command::new("apt-cache").args(["depends", package])) {
        Ok(listing) => Ok(kernel_parts(&String::from_utf8_lossy(&listing))),
        Err(Error::Failed { .. }) => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

fn kernel_parts(listing: &str) -> Vec<String> {
    let lines = listing.lines().map(str::trim);
    let names = lines.filter_map(|line| line.strip_prefix("Depends: "));
    let parts = names.filter(|name| KERNEL_PARTS.iter().any(|part| name.starts_with(part)));
    parts.map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_required_parts_of_the_kernel_are_followed() {
        let listing = "linux-image-6.8.0-31-generic
  Depends: kmod
  Depends: linux-base
  Depends: linux-modules-6.8.0-31-generic
  Conflicts: linux-image-unsigned-6.8.0-31-generic
  Suggests: linux-modules-extra-6.8.0-31-generic";
        assert_eq!(kernel_parts(listing), ["linux-modules-6.8.0-31-generic"]);
    }
}
