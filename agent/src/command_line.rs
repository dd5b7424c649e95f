//! What a VMM's own arguments say about its VM, as far as that shows from outside.

use std::fs;
use std::path::PathBuf;

use ebb_protocol::{Qos, VmName};
use serde_json::Value;

use crate::target::Target;

/// The words that QEMU and cloud-hypervisor take for "off".
const OFF: [&str; 4] = ["off", "no", "n", "false"];

/// The options that describe memory, each with its key for page merging.
const MERGE_KEYS: [(&str, &str); 6] = [
    ("M", "mem-merge"),
    ("machine", "mem-merge"),
    ("machine", "mem_merge"),
    ("object", "merge"),
    ("memory", "mergeable"),
    ("memory-zone", "mergeable"),
];

/// Each value, with the option before it.
pub struct CommandLine(Vec<(String, String)>);

impl CommandLine {
    /// That of a process which has ended is empty.
    pub fn of(target: &Target) -> Self {
        let bytes = fs::read(target.path("cmdline")).unwrap_or_default();
        Self::parse(String::from_utf8_lossy(&bytes).split_terminator('\0'))
    }

    fn parse<'a>(words: impl Iterator<Item = &'a str>) -> Self {
        let (mut option, mut values) = ("", Vec::new());
        for word in words {
            let value = match word.strip_prefix('-').map(|it| it.trim_start_matches('-')) {
                Some(flag) => {
                    let joined = flag.split_once('=');
                    option = joined.map_or(flag, |(flag, _)| flag);
                    joined.map(|(_, value)| value)
                }
                None => Some(word),
            };
            values.extend(value.map(|value| (option.to_owned(), value.to_owned())));
            // Only this option takes several values. Elsewhere a second word is a disk image.
            if value.is_some() && option != "memory-zone" {
                option = "";
            }
        }
        Self(values)
    }

    fn values_of(&self, option: &str) -> impl Iterator<Item = &str> {
        let given = self.0.iter().filter(move |(given, _)| given == option);
        given.map(|(_, value)| value.as_str())
    }

    /// The guest's name, from QEMU's `-name`.
    pub fn guest_name(&self) -> Option<VmName> {
        let name_in = |value| {
            let bare = || items(value).next().filter(|item| !item.contains('='));
            setting(value, "guest").or_else(bare)
        };
        VmName::lossy(&self.values_of("name").filter_map(name_in).last()?)
    }

    /// Whether it gives QEMU or cloud-hypervisor a virtio-mem device.
    pub fn has_virtio_mem(&self) -> bool {
        let is_virtio_mem = |name: String| name.trim_matches('"').starts_with("virtio-mem");
        let driver_of = |device| setting(device, "driver").or_else(|| items(device).next());
        let drivers = self.values_of("device").filter_map(driver_of);
        let methods = (self.values_of("memory")).filter_map(|it| setting(it, "hotplug_method"));
        drivers
            .chain(methods.map(|it| it.to_lowercase()))
            .any(is_virtio_mem)
    }

    /// Whether it gives cloud-hypervisor a balloon.
    pub fn has_balloon(&self) -> bool {
        self.values_of("balloon").next().is_some()
    }

    /// Whether that balloon reports free pages.
    pub fn reports_free_pages(&self) -> bool {
        let mut settings = self
            .values_of("balloon")
            .filter_map(|it| setting(it, "free_page_reporting"));
        settings.any(|value| !OFF.contains(&value.to_lowercase().as_str()))
    }

    /// Whether cloud-hypervisor has its VM from here, and not from its API or a snapshot.
    pub fn describes_vm(&self) -> bool {
        self.0.iter().any(|(option, _)| is_payload(option))
    }

    /// The path of cloud-hypervisor's API socket, unless it has none or was given a descriptor.
    pub fn api_socket(&self) -> Option<PathBuf> {
        let value = self.values_of("api-socket").last()?;
        let path = setting(value, "path").unwrap_or_else(|| value.into());
        setting(value, "fd").is_none().then(|| path.into())
    }

    /// The settings that it implies. A VM that forbids merging anywhere shares pages with no other.
    pub fn qos(&self) -> Qos {
        let is_off = |value: String| OFF.iter().any(|off| value.eq_ignore_ascii_case(off));
        let forbids_merging = MERGE_KEYS.iter().any(|(option, key)| {
            let mut settings = self.values_of(option).filter_map(|it| setting(it, key));
            settings.any(is_off)
        });
        Qos {
            dedup: "none".parse().ok().filter(|_| forbids_merging),
            ..Qos::default()
        }
    }
}

/// Whether cloud-hypervisor boots from this option. With none of them, its API or a snapshot describes the VM.
pub fn is_payload(option: &str) -> bool {
    ["kernel", "firmware", "igvm"].contains(&option.trim_start_matches('-'))
}

/// What `key` is set to, in JSON or in `key=value,...`.
fn setting(value: &str, key: &str) -> Option<String> {
    if let Ok(Value::Object(object)) = serde_json::from_str(value) {
        return object.get(key).map(Value::to_string);
    }
    let value_of = |item: String| Some(item.strip_prefix(key)?.strip_prefix('=')?.to_owned());
    items(value).filter_map(value_of).last()
}

/// Two commas stand for one within an item. No argument has a zero byte.
fn items(value: &str) -> impl Iterator<Item = String> {
    let masked = value.replace(",,", "\0");
    Vec::from_iter(masked.split(',').map(|item| item.replace('\0', ","))).into_iter()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_is_found_in_each_spelling() {
        for (line, name) in [
            ("qemu -name db disk.img", Some("db")),
            ("qemu -name a --name b,,c,process=d", Some("b,c")),
            ("qemu -name debug-threads=on,guest=a=b", Some("a=b")),
            ("qemu -name db -name process=p", Some("db")),
            ("qemu -name process=p -append name", None),
        ] {
            let found = CommandLine::parse(line.split(' ')).guest_name();
            assert_eq!(found.as_ref().map(VmName::as_str), name, "{line}");
        }
    }

    #[test]
    fn virtio_mem_and_the_api_socket_are_found_in_each_spelling() {
        for (line, has_virtio_mem, socket) in [
            ("qemu -device virtio-mem-pci,memdev=a", true, None),
            (r#"qemu -device {"driver":"virtio-mem-pci"}"#, true, None),
            ("qemu -device pc-dimm,id=virtio-mem", false, None),
            ("vmm --memory hotplug_method=Virtio-Mem", true, None),
            ("vmm --api-socket /a --memory size=1G", false, Some("/a")),
            ("vmm --api-socket=path=a", false, Some("a")),
            ("vmm --api-socket fd=3", false, None),
        ] {
            let found = CommandLine::parse(line.split(' '));
            assert_eq!(found.has_virtio_mem(), has_virtio_mem, "{line}");
            assert_eq!(found.api_socket(), socket.map(PathBuf::from), "{line}");
        }
    }

    #[test]
    fn only_a_refusal_to_merge_sets_the_group() {
        for (line, is_refusal) in [
            ("qemu -machine q35,mem-merge=off", true),
            (r#"qemu -object {"id":"ram","merge":false}"#, true),
            ("qemu -object memory-backend-memfd,merge=on", false),
            ("qemu -append merge=off", false),
            ("vmm --memory=size=1G,mergeable=OFF", true),
            ("vmm --memory-zone id=a id=b,mergeable=false", true),
            ("vmm --memory size=1G", false),
        ] {
            let group = CommandLine::parse(line.split(' ')).qos().dedup;
            assert_eq!(group, "none".parse().ok().filter(|_| is_refusal), "{line}");
        }
    }
}
