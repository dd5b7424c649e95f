//! Compiles the KVM guest in `guest/` into a PVH ELF.
//!
//! The guest is built for the ordinary Linux target, without `std` or a C library, so that a stock
//! toolchain needs nothing added.

use std::env;
use std::path::PathBuf;
use std::process::Command;

// Never compiled here: naming the guest's root lets `cargo fmt` find it.
#[cfg(false)]
#[path = "guest/main.rs"]
mod guest;

const CODEGEN: [&str; 10] = [
    "opt-level=3",
    "panic=abort",
    "lto=fat",
    "codegen-units=1",
    "strip=debuginfo",
    "relocation-model=static",
    "link-arg=-nostdlib",
    "link-arg=-static",
    "link-arg=-Wl,--build-id=none,-z,norelro",
    "link-arg=-Wl,-T,guest/link.ld",
];

fn main() {
    println!("cargo::rerun-if-changed=guest");
    println!("cargo::rerun-if-changed=src/kvm");
    println!("cargo::rerun-if-env-changed=CLIPPY_ARGS");

    let out_dir = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let status = compiler()
        .args(["guest/main.rs", "--crate-name=guest", "--edition=2024"])
        .arg("--target=x86_64-unknown-linux-gnu")
        .args(CODEGEN.map(|option| format!("-C{option}")))
        .arg("-o")
        .arg(out_dir.join("guest.elf"))
        .status()
        .expect("cannot start rustc");
    assert!(status.success(), "the KVM guest did not compile");
}

/// Goes through the workspace's wrapper if there is one, so that `cargo clippy` lints the guest.
fn compiler() -> Command {
    let rustc = env::var_os("RUSTC").expect("cargo sets RUSTC");
    match env::var_os("RUSTC_WORKSPACE_WRAPPER").filter(|wrapper| !wrapper.is_empty()) {
        Some(wrapper) => {
            let mut command = Command::new(wrapper);
            command.arg(rustc);
            command
        }
        None => Command::new(rustc),
    }
}
