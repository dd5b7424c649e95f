//! The VMMs that are installed, and how each comes under Ebb.

use std::path::Path;
use std::process::{Command, Stdio};

use super::Finding;
use crate::run::program;

const PROGRAMS: [&str; 4] = [
    "qemu-system-x86_64",
    "qemu-kvm",
    "/usr/libexec/qemu-kvm",
    "cloud-hypervisor",
];

pub fn check() -> Vec<Finding> {
    let found = PROGRAMS.map(|name| program::find(name.as_ref()).ok());
    let mut findings = Vec::from_iter(found.iter().flatten().map(|path| describe(path)));
    if findings.is_empty() {
        let fact = "neither QEMU nor cloud-hypervisor is on the PATH";
        findings.push(Finding::warn(fact, "apt install qemu-system-x86"));
    }
    findings
}

fn describe(path: &Path) -> Finding {
    let output = Command::new(path)
        .arg("--version")
        .stdin(Stdio::null())
        .output();
    let Some(output) = output.ok().filter(|output| output.status.success()) else {
        return Finding::warn(format!("{} does not run", path.display()), "reinstall it");
    };
    let said = String::from_utf8_lossy(&output.stdout);
    let version = said.split(['\n', '(']).next().unwrap_or_default().trim();
    let fact = format!("{}: {version}", path.display());
    if program::is_static(path) && !path.ends_with("cloud-hypervisor") {
        let fact = format!("{fact}, linked statically, so the plug-in cannot be loaded into it");
        return Finding::warn(fact, "use your distribution's QEMU");
    }
    Finding::ok(fact)
}
