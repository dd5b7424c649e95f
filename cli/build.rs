//! Builds the plug-in, which the binary carries inside it: `cargo install` installs no libraries.

use std::env;
use std::error::Error;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

const LIBRARY: &str = "libebb_vmm_plugin.so";

fn main() -> Result<(), Box<dyn Error>> {
    for source in ["vmm-plugin", "frontend", "protocol"] {
        println!("cargo::rerun-if-changed=../{source}");
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let target = env::var("TARGET")?;
    // Beside the profiles' folders, so that they all share one build.
    let builds = out.ancestors().nth(4).unwrap_or(&out).join("vmm-plugin");
    let status = Command::new(env::var("CARGO")?)
        .args([
            "build",
            "--quiet",
            "--package",
            "ebb-vmm-plugin",
            "--profile",
            "plugin",
        ])
        .args(["--target", &target, "--target-dir"])
        .arg(&builds)
        // Clippy and coverage tools set these, and the plug-in must be the same with or without.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status()?;
    if !status.success() {
        return Err("the plug-in does not build".into());
    }
    fs::copy(
        builds.join(target).join("plugin").join(LIBRARY),
        out.join(LIBRARY),
    )?;
    Ok(())
}
