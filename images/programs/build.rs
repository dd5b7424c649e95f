//! Builds the guest in `guest/`, which is a Cargo workspace of its own.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

// Never compiled here: naming the guest's roots lets `cargo fmt` find them.
#[cfg(false)]
#[path = "guest/src/main.rs"]
mod guest;
#[cfg(false)]
#[path = "guest/build.rs"]
mod guest_build;

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() -> Result<(), Box<dyn Error>> {
    for source in ["guest", "src/protocol.rs", "../guest", "../src/kvm"] {
        println!("cargo::rerun-if-changed={source}");
    }
    println!("cargo::rerun-if-env-changed=CLIPPY_ARGS");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // Beside the profiles' folders, so that they all share one build of SQLite.
    let builds = out.ancestors().nth(4).unwrap_or(&out).join("programs");
    // Clippy's wrapper is inherited, so `cargo clippy` lints the guest.
    let status = Command::new(env::var("CARGO")?)
        .current_dir("guest")
        .args(["build", "--quiet", "--release", "--locked"])
        .args(["--target", TARGET, "--target-dir"])
        .arg(&builds)
        // These would replace the flags in the guest's own configuration.
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .env_remove("RUSTFLAGS")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status()?;
    if !status.success() {
        return Err("the guest with the real programs does not build".into());
    }
    let built = builds.join(TARGET).join("release/ebb-programs-guest");
    fs::copy(built, out.join("programs.elf"))?;
    Ok(())
}
