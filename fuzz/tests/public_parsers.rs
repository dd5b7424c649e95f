//! No input makes a parser panic, and what it accepts it can write and read again.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use ebb_policy::simulator::Scenario;
use ebb_protocol::control::{Request, Response};
use ebb_protocol::helper::{Change, Table, Verdict};
use ebb_protocol::plugin::{Call, Order, Settings};
use ebb_protocol::{Percent, Qos, Size, VmName, quote};
use serde::Serialize;
use serde::de::DeserializeOwned;

const GUEST_SIZES: [u64; 3] = [0, 1 << 30, u64::MAX];
const QOS: &str = r#"{"class":"lc","limit":"25%","min":1048576,"weight":7,"max_stall":2.5}"#;

fn reread<T: FromStr + Display + PartialEq + Debug>(text: &str) -> Option<T> {
    let value: T = text.parse().ok()?;
    assert_eq!(value.to_string().parse().ok().as_ref(), Some(&value));
    Some(value)
}

fn is_message<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    let Ok(message) = serde_json::from_slice::<T>(bytes) else {
        return false;
    };
    let written = serde_json::to_string(&message).unwrap();
    let again: T = serde_json::from_str(&written).unwrap();
    assert_eq!(serde_json::to_string(&again).unwrap(), written);
    true
}

#[test]
fn fuzz_sizes() {
    ebb_fuzz::text(
        &["512M", "1.5 GiB", "25%", "4096", "0.25t", "12.5 %"],
        |text| {
            reread::<Percent>(text);
            let size = reread::<Size>(text);
            size.map(|size| GUEST_SIZES.map(|whole| size.bytes_of(whole)))
                .is_some()
        },
    );
}

#[test]
fn fuzz_qos() {
    let seeds = [
        "class=lc,limit=1G,min=25%,weight=3,max-stall=5%",
        "limit=none,max-stall=none",
    ];
    ebb_fuzz::text(&seeds, |text| {
        let qos = reread::<Qos>(text);
        qos.map(|qos| GUEST_SIZES.map(|size| qos.check(size).map_err(|e| e.to_string())))
            .is_some()
    });
}

#[test]
fn fuzz_names() {
    ebb_fuzz::text(&["db", "web-1.example_2"], |text| {
        assert!(!quote(text).contains(char::is_control));
        if let Some(name) = VmName::lossy(text) {
            assert!(name.as_str().parse::<VmName>().is_ok());
        }
        reread::<VmName>(text).is_some()
    });
}

#[test]
fn fuzz_plugin_messages() {
    let attach = format!(
        r#"{{"attach":{{"protocol":1,"resume":false,"name":"db","name_is_guess":true,"qos":{QOS},"expected_bytes":1,"shared":null,"secret":{:?}}}}}"#,
        [7; 32]
    );
    let seeds = [
        &attach,
        &format!(r#"{{"socket":"/run/ebb/ebb.sock","name":"db","qos":{QOS}}}"#),
        r#"{"discard":{"start":4096,"len":8192}}"#,
        r#"{"share":{"reason":"a peer"}}"#,
        r#"{"barrier":{"id":1,"obstacle":"a pin"}}"#,
        r#"{"unmap":[{"start":0,"len":4096}]}"#,
        r#"{"stop":"a page is lost"}"#,
    ];
    ebb_fuzz::bytes(&seeds, |bytes| {
        is_message::<Call>(bytes) | is_message::<Order>(bytes) | is_message::<Settings>(bytes)
    });
}

#[test]
fn fuzz_helper_messages() {
    let seeds = [
        r#"{"protocol":1,"pid":7,"mappings":[{"address":4096,"len":8192,"file_offset":0}]}"#,
        r#"{"unmapping":{"address":4096}}"#,
        r#"{"served":[true,false]}"#,
    ];
    ebb_fuzz::bytes(&seeds, |bytes| {
        is_message::<Table>(bytes) | is_message::<Change>(bytes) | is_message::<Verdict>(bytes)
    });
}

#[test]
fn fuzz_control_messages() {
    let seeds = [
        &format!(r#"{{"command":"vm","name":"db","action":{{"set":{QOS}}}}}"#),
        r#"{"command":"status"}"#,
        r#"{"command":"vm","name":"db","action":{"reclaim":"50%"}}"#,
        r#"{"command":"vm","name":"db","action":{"trace":{"millis":10}}}"#,
        r#"{"progress":{"done_bytes":1,"total_bytes":2}}"#,
    ];
    ebb_fuzz::bytes(&seeds, |bytes| {
        is_message::<Request>(bytes) | is_message::<Response>(bytes)
    });
}

#[test]
fn fuzz_scenarios() {
    let seeds: Vec<&str> = Scenario::BUILT_IN.iter().map(|(_, text)| *text).collect();
    ebb_fuzz::text(&seeds, |text| {
        text.parse::<Scenario>()
            .map_err(|error| error.to_string())
            .is_ok()
    });
}

#[test]
fn fuzz_traces() {
    ebb_fuzz::text(&["0 r 1\n1000 w 2\n# a comment\n900 r 70000\n"], |text| {
        Scenario::from_trace(text, Some(16)).is_ok() | Scenario::from_trace(text, None).is_ok()
    });
}
