//! Tells QEMU's system emulator from other programs, whatever its file is called.
//!
//! QEMU's tools, and the scripts that it runs, inherit this library and must be left alone.

use std::fs;
use std::path::Path;

/// What the emulator alone prints before its version.
const BANNER: &[u8] = b"QEMU emulator version ";

/// One build of the emulator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Build {
    /// Before 8.1, a migration with `x-ignore-shared` leaves out all RAM that QEMU knows to be shared,
    /// although no other process could find a memfd. Since then, it leaves out only named files.
    pub ignores_shared_memfds: bool,
}

impl Build {
    /// The build whose program this is, if it is one.
    pub fn at(program: &Path) -> Option<Self> {
        let name = program.file_name().unwrap_or_default().to_string_lossy();
        let has_usual_name =
            name.starts_with("qemu-system-") || ["qemu", "qemu-kvm", "kvm"].contains(&&*name);
        let version = fs::read(program).ok().and_then(|code| version_in(&code));
        (has_usual_name || version.is_some()).then(|| Self {
            ignores_shared_memfds: version.is_some_and(|version| version < (8, 1)),
        })
    }
}

fn version_in(code: &[u8]) -> Option<(u32, u32)> {
    let code = Some(code).filter(|code| code.starts_with(b"\x7fELF"))?;
    memchr::memmem::find_iter(code, BANNER).find_map(|at| {
        let mut parts = code[at + BANNER.len()..].split(|byte| *byte == b'.');
        let mut number = || str::from_utf8(parts.next()?).ok()?.parse().ok();
        Some((number()?, number()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_program_with_the_banner_and_a_version_has_one() {
        let program = |rest: &str| [b"\x7fELF", BANNER, b"%s\0", BANNER, rest.as_bytes()].concat();
        assert_eq!(version_in(&program("10.0.2 (Debian)")), Some((10, 0)));
        assert_eq!(version_in(&program("7")), None);
        assert_eq!(version_in(&program("7.2.0")[1..]), None);
    }
}
