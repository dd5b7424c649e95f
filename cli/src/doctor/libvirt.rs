//! What a domain of the system's libvirt needs to start under Ebb. `root` is where `/etc` and `/dev` are.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use super::Finding;
use super::host::read;

const WRAPPER: &str = "usr/bin/ebb-qemu";
const SETTINGS: &str = "etc/libvirt/qemu.conf";
const DEVICE: &str = "dev/userfaultfd";

/// The rules that every domain's AppArmor profile includes, the site's additions, and the package's.
const PROFILE: &str = "etc/apparmor.d/abstractions/libvirt-qemu";
const LOCAL_RULES: &str = "etc/apparmor.d/local/abstractions/libvirt-qemu";
const OWN_RULES: &str = "etc/apparmor.d/abstractions/libvirt-qemu.d/ebb";

/// From this version on, libvirt gives the device to QEMU unless it is told otherwise.
const ALLOWS_DEVICE: [u32; 2] = [10, 1];

/// `None` on a host that has no such libvirt, or no wrapper for it.
pub fn check(root: &Path, has_daemon: bool) -> Option<Vec<Finding>> {
    if !root.join(WRAPPER).exists() || !root.join("etc/libvirt").exists() {
        return None;
    }
    let settings = match fs::read_to_string(root.join(SETTINGS)) {
        Ok(text) => text,
        Err(_) if !root.join(SETTINGS).exists() => return None,
        Err(error) => {
            let fact = format!("cannot read /{SETTINGS}: {error}");
            return Some(vec![Finding::warn(fact, "run `ebb doctor` as root")]);
        }
    };
    let mut findings = vec![userfault(root, &settings, version())];
    findings.extend(apparmor(root, &settings));
    if !has_daemon {
        findings.push(Finding::fail(
            "no domain can start under Ebb without the daemon",
            "systemctl start ebb",
        ));
    }
    Some(findings)
}

fn version() -> [u32; 2] {
    let output = Command::new("virsh").arg("--version").output();
    let said = output.map(|output| output.stdout).unwrap_or_default();
    ebb_protocol::parse_version(&String::from_utf8_lossy(&said))
}

/// The strings of a setting that is a string or a list of them, if it is given.
fn setting(settings: &str, key: &str) -> Option<Vec<String>> {
    let lines = settings.lines().filter_map(|line| line.split('#').next());
    let is_start = |line: &&str| {
        line.split_once('=')
            .is_some_and(|(name, _)| name.trim() == key)
    };
    let mut lines = lines.skip_while(|line| !is_start(line));
    let value = String::from_iter(
        lines
            .next()
            .into_iter()
            .chain(lines.take_while(|line| !line.contains('='))),
    );
    let strings = value.split(['"', '\'']).skip(1).step_by(2);
    (!value.is_empty()).then(|| strings.map(str::to_owned).collect())
}

fn userfault(root: &Path, settings: &str, version: [u32; 2]) -> Finding {
    let user = setting(settings, "user").and_then(|mut names| names.pop());
    let user = user.unwrap_or("libvirt-qemu".into());
    let is_open_to_all = read(root, "proc/sys/vm/unprivileged_userfaultfd").trim() == "1";
    let is_listed = setting(settings, "cgroup_device_acl")
        .map_or(version >= ALLOWS_DEVICE, |devices| {
            devices.contains(&format!("/{DEVICE}"))
        });
    if is_open_to_all || is_listed && may_open(&root.join(DEVICE), &user) {
        Finding::ok("its QEMU may make a userfaultfd")
    } else if is_listed {
        Finding::fail(
            format!("its QEMU runs as {user}, who may not open /{DEVICE}"),
            format!(
                "add {user} to the group kvm, and run `udevadm trigger --sysname-match=userfaultfd`"
            ),
        )
    } else {
        Finding::fail(
            format!("it keeps /{DEVICE} from QEMU"),
            format!("add \"/{DEVICE}\" to cgroup_device_acl in /{SETTINGS}, and restart libvirt"),
        )
    }
}

fn may_open(device: &Path, user: &str) -> bool {
    let number = user.strip_prefix('+').and_then(|uid| uid.parse().ok());
    let user = number.map_or_else(|| uzers::get_user_by_name(user), uzers::get_user_by_uid);
    let Some((user, device)) = user.zip(fs::metadata(device).ok()) else {
        return false;
    };
    let groups = user.groups().unwrap_or_default();
    let shift = match groups.iter().any(|group| group.gid() == device.gid()) {
        _ if user.uid() == device.uid() => 6,
        true => 3,
        false => 0,
    };
    device.mode() >> shift & 0o6 == 0o6
}

fn apparmor(root: &Path, settings: &str) -> Option<Finding> {
    let is_on = read(root, "sys/module/apparmor/parameters/enabled").trim() == "Y";
    let drivers = setting(settings, "security_driver");
    let is_used = drivers.is_none_or(|drivers| drivers.iter().any(|driver| driver == "apparmor"));
    if !is_on || !is_used || !root.join(PROFILE).exists() {
        return None;
    }
    let is_included = [PROFILE, LOCAL_RULES]
        .iter()
        .any(|file| read(root, file).contains("<abstractions/libvirt-qemu.d"));
    Some(match is_included && root.join(OWN_RULES).exists() {
        true => Finding::ok("AppArmor lets its QEMU run under Ebb"),
        false => Finding::fail(
            format!("AppArmor keeps its QEMU from running under Ebb, for want of /{OWN_RULES}"),
            "install the package again with `dpkg --force-confmiss -i`, which sets that up",
        ),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::Verdict;

    #[test]
    fn the_device_must_be_listed_unless_libvirt_lists_it_by_default() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("dev")).unwrap();
        fs::write(root.path().join(DEVICE), "").unwrap();
        let list =
            |last| format!("cgroup_device_acl = [\n  \"/dev/kvm\", # or = this\n  {last}\n]\n");
        for (acl, version, verdict) in [
            (String::new(), [9, 0], Verdict::Fail),
            (String::new(), [11, 3], Verdict::Ok),
            (list("\"/dev/userfaultfd\""), [9, 0], Verdict::Ok),
            (list("#\"/dev/userfaultfd\""), [11, 3], Verdict::Fail),
        ] {
            let settings = format!("{acl}user = \"+{}\"\n", uzers::get_current_uid());
            assert_eq!(
                userfault(root.path(), &settings, version).verdict,
                verdict,
                "{settings}"
            );
        }
    }
}
