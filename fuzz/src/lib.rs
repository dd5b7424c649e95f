//! The targets of `cargo fuzz`: no input makes a parser panic, and what one accepts it can write and
//! read again. Each returns whether any of its parsers accepted the input.
//!
//! `scripts/fuzz` looks for new inputs, and `tests/corpus.rs` replays those in `corpus/`.

// The plug-in replaces functions of the C library, so it cannot be linked into a program.
#[allow(dead_code, unused_imports, reason = "only `rewrite` is called")]
#[path = "../../vmm-plugin/src/qemu/mod.rs"]
mod qemu;

use std::ffi::OsString;
use std::fmt::{Debug, Display};
use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::str::FromStr;

use ebb_policy::migration::TierPrefetch;
use ebb_policy::simulator::Scenario;
use ebb_protocol::control::{Request, Response};
use ebb_protocol::helper::{Change, Table, Verdict};
use ebb_protocol::plugin::{Message, Order, Settings};
use ebb_protocol::{Percent, Qos, Size, VmName, quote};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

const GUEST_SIZES: [u64; 3] = [0, 1 << 30, u64::MAX];

/// Sizes, QoS, names and the prefetch between tiers.
pub fn settings(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    assert!(!quote(&text).contains(char::is_control));
    if let Some(name) = VmName::lossy(&text) {
        assert!(name.as_str().parse::<VmName>().is_ok());
    }
    let size = reread::<Size>(&text).map(|size| GUEST_SIZES.map(|whole| size.bytes_of(whole)));
    let check =
        |qos: Qos| GUEST_SIZES.map(|size| qos.check(size).map_err(|error| error.to_string()));
    size.is_some()
        | reread::<Qos>(&text).map(check).is_some()
        | reread::<Percent>(&text).is_some()
        | reread::<VmName>(&text).is_some()
        | text.parse::<TierPrefetch>().is_ok()
}

/// All that plug-ins, helpers, commands and the daemon say to each other.
pub fn messages(input: &[u8]) -> bool {
    is_message::<Message>(input)
        | is_message::<Order>(input)
        | is_message::<Settings>(input)
        | is_message::<Table>(input)
        | is_message::<Change>(input)
        | is_message::<Verdict>(input)
        | is_message::<Request>(input)
        | is_message::<Response>(input)
}

/// The simulator's scenarios and traces.
pub fn scenario(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let scenario = text.parse::<Scenario>().map_err(|error| error.to_string());
    scenario.is_ok()
        | Scenario::from_trace(&text, Some(16)).is_ok()
        | Scenario::from_trace(&text, None).is_ok()
}

/// The configuration file.
pub fn config(input: &[u8]) -> bool {
    ebb::fuzzing::config(input)
}

/// Page map entries, swap file headers and the names of remote values.
pub fn formats(input: &[u8]) -> bool {
    ebb_backend::fuzzing::formats(input)
}

/// The files of `/proc`, in which a VMM chooses some of the text.
pub fn procfs(input: &[u8]) -> bool {
    ebb_frontend::fuzz_procfs(input) | ebb_agent::fuzz_maps(input)
}

/// A line of QEMU's or cloud-hypervisor's arguments, and then the file that `-readconfig` names.
pub fn command_line(input: &[u8]) -> bool {
    let mut parts = input.splitn(2, |byte| *byte == b'\n');
    let words = parts.next().unwrap_or_default().split(|byte| *byte == b' ');
    let mut words = Vec::from_iter(words.map(|word| OsString::from_vec(word.to_vec())));
    let mut file = None;
    // No input may have any other file read.
    for at in 1..words.len() {
        if words[at - 1].as_encoded_bytes().ends_with(b"readconfig") {
            let file = file.get_or_insert_with(|| file_with(parts.next().unwrap_or_default()));
            words[at] = file.path().into();
        }
    }
    let is_cloud_hypervisors = ebb::fuzzing::cloud_hypervisor(&words);
    words.insert(0, "qemu-system-x86_64".into());
    let rewritten = qemu::rewrite(words, qemu::Build::default());
    rewritten.map_err(|error| error.to_string()).is_ok() | is_cloud_hypervisors
}

fn file_with(content: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new().expect("there is a folder for temporary files");
    file.write_all(content).expect("it has room");
    file
}

fn reread<T: FromStr + Display + PartialEq + Debug>(text: &str) -> Option<T> {
    let value: T = text.parse().ok()?;
    assert_eq!(value.to_string().parse().ok().as_ref(), Some(&value));
    Some(value)
}

fn is_message<T: Serialize + DeserializeOwned>(input: &[u8]) -> bool {
    let Ok(message) = serde_json::from_slice::<T>(input) else {
        return false;
    };
    let written = serde_json::to_string(&message).expect("a message can be written");
    let again = serde_json::from_str::<T>(&written).expect("what was written can be read");
    // A ratio may change in its last digit on the way.
    let is_status = written.starts_with(r#"{"status":"#);
    assert!(is_status || serde_json::to_string(&again).ok() == Some(written));
    true
}
