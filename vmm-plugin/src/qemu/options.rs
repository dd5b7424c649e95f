//! QEMU's two spellings of an option's value: `key=value,...` and JSON.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use ebb_protocol::Size;
use serde_json::{Map, Value};

use super::Error;

/// The settings in one option's value, which are written back in the spelling that they came in.
pub enum Options {
    /// In order and with repeats: the last wins, except that `host-nodes=` adds up.
    Pairs(Vec<(String, OsString)>),
    Json(Map<String, Value>),
}

impl Options {
    /// Whether QEMU reads this value as JSON, in the options that allow it.
    pub fn is_json(text: &OsStr) -> bool {
        text.as_bytes().starts_with(b"{")
    }

    /// Parses either spelling. A first item with no `=` is the value of `implied_key`.
    pub fn parse(text: &OsStr, implied_key: &str) -> serde_json::Result<Self> {
        if Self::is_json(text) {
            serde_json::from_slice(&double_quoted(text.as_bytes())).map(Self::Json)
        } else {
            Ok(Self::from_pairs(text, implied_key))
        }
    }

    /// Parses `key=value,...`, where `share` is `share=on` and `noshare` is `share=off`.
    pub fn from_pairs(text: &OsStr, implied_key: &str) -> Self {
        let mut pairs = Vec::new();
        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            let key_end = rest.iter().position(|byte| b"=,".contains(byte));
            let (key, after_key) = rest.split_at(key_end.unwrap_or(rest.len()));
            let key = String::from_utf8_lossy(key).into_owned();
            let pair = if let Some(value) = after_key.strip_prefix(b"=") {
                rest = value;
                (key, take_value(&mut rest))
            } else if pairs.is_empty() && !implied_key.is_empty() {
                (implied_key.to_owned(), take_value(&mut rest))
            } else {
                rest = after_key.get(1..).unwrap_or_default();
                match key.strip_prefix("no") {
                    Some(negated) => (negated.to_owned(), "off".into()),
                    None => (key, "on".into()),
                }
            };
            pairs.push(pair);
        }
        Self::Pairs(pairs)
    }

    /// Every key that is given.
    pub fn keys(&self) -> Vec<&str> {
        match self {
            Self::Pairs(pairs) => pairs.iter().map(|(key, _)| key.as_str()).collect(),
            Self::Json(map) => map.keys().map(String::as_str).collect(),
        }
    }

    /// The value of `key`, byte for byte.
    pub fn raw(&self, key: &str) -> Option<OsString> {
        match self {
            Self::Pairs(pairs) => Some(pairs.iter().rfind(|(given, _)| given == key)?.1.clone()),
            Self::Json(map) => Some(match map.get(key)? {
                Value::String(text) => text.into(),
                other => other.to_string().into(),
            }),
        }
    }

    /// The value of `key` as text.
    pub fn get(&self, key: &str) -> Option<String> {
        Some(self.raw(key)?.to_string_lossy().into_owned())
    }

    /// Whether `key`, if it is given, is anything but one of QEMU's words for "off".
    pub fn switch(&self, key: &str) -> Option<bool> {
        Some(!matches!(
            self.get(key)?.as_str(),
            "off" | "no" | "false" | "n"
        ))
    }

    /// Whether this is `help`, `TYPE,help` or `model=help`, with `type` as the implied key.
    pub fn ask_for_help(&self) -> bool {
        let is_help = |word: &str| matches!(word, "help" | "?");
        let choices = ["type", "driver", "qom-type", "model", "format"];
        self.keys().into_iter().any(is_help)
            || choices
                .iter()
                .filter_map(|key| self.get(key))
                .any(|value| is_help(&value))
    }

    /// Gives `key` this one value.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        match self {
            Self::Pairs(pairs) => {
                let text = match value.into() {
                    Value::Bool(true) => "on".to_owned(),
                    Value::Bool(false) => "off".to_owned(),
                    Value::String(text) => text,
                    other => other.to_string(),
                };
                let place = pairs.iter().position(|(given, _)| given == key);
                pairs.retain(|(given, _)| given != key);
                pairs.insert(place.unwrap_or(pairs.len()), (key.to_owned(), text.into()));
            }
            Self::Json(map) => drop(map.insert(key.to_owned(), value.into())),
        }
    }

    /// Takes `key` out.
    pub fn remove(&mut self, key: &str) {
        match self {
            Self::Pairs(pairs) => pairs.retain(|(given, _)| given != key),
            Self::Json(map) => drop(map.remove(key)),
        }
    }

    /// The value for QEMU's command line, with `implied_key` left out if it comes first.
    pub fn into_text(self, implied_key: &str) -> OsString {
        let pairs = match self {
            Self::Json(map) => return Value::Object(map).to_string().into(),
            Self::Pairs(pairs) => pairs,
        };
        let items = pairs.iter().enumerate().map(|(index, (key, value))| {
            let pieces = Vec::from_iter(value.as_bytes().split(|&byte| byte == b','));
            let escaped = pieces.join(b",,".as_slice());
            if index == 0 && key == implied_key {
                escaped
            } else {
                [key.as_bytes(), b"=", &escaped].concat()
            }
        });
        OsString::from_vec(Vec::from_iter(items).join(&b','))
    }
}

/// Parses a size in QEMU's spellings or Ebb's, and rounds it up to a multiple of `align_bytes`.
/// A number with no unit counts in `bare_unit_bytes`.
pub fn parse_bytes(text: &str, bare_unit_bytes: u64, align_bytes: u64) -> Result<u64, Error> {
    let number = match (text.to_ascii_lowercase().strip_prefix("0x"), text.parse()) {
        (Some(digits), _) => u64::from_str_radix(digits, 16).ok(),
        (None, Ok(Size::Bytes(bytes))) => Some(bytes),
        (None, _) => None,
    };
    let is_bare = text.ends_with(|last: char| last.is_ascii_digit());
    number
        .and_then(|number| number.checked_mul(if is_bare { bare_unit_bytes } else { 1 }))
        .and_then(|bytes| bytes.checked_next_multiple_of(align_bytes))
        .ok_or_else(|| Error::BadSize(text.to_owned()))
}

/// Takes a value, and the comma that ends it, off the front of `rest`. `,,` is a comma within it.
fn take_value(rest: &mut &[u8]) -> OsString {
    let mut value = Vec::new();
    while let Some(&byte) = rest.split_off_first() {
        if byte == b',' {
            let Some(after_escape) = rest.strip_prefix(b",") else {
                break;
            };
            *rest = after_escape;
        }
        value.push(byte);
    }
    OsString::from_vec(value)
}

/// Standard JSON from QEMU's dialect, which also allows 'single quotes' and the escape `\'`.
fn double_quoted(mut json: &[u8]) -> Vec<u8> {
    let mut standard = Vec::new();
    let mut open_quote = None;
    while let Some(&byte) = json.split_off_first() {
        match (byte, open_quote) {
            (b'\\', Some(_)) => match json.split_off_first() {
                Some(b'\'') => standard.push(b'\''),
                escaped => standard.extend([byte].iter().chain(escaped)),
            },
            (b'"', Some(b'\'')) => standard.extend(b"\\\""),
            (b'"' | b'\'', None) | (b'"', Some(b'"')) | (b'\'', Some(b'\'')) => {
                open_quote = open_quote.xor(Some(byte));
                standard.push(b'"');
            }
            _ => standard.push(byte),
        }
    }
    standard
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Options {
        Options::parse(text.as_ref(), "type").unwrap()
    }

    #[test]
    fn a_doubled_comma_is_part_of_a_value() {
        let text = "a,,b,path=,,x=y,,,empty=,nodes=0,nodes=2";
        assert_eq!(parse(text).get("type").unwrap(), "a,b");
        assert_eq!(parse(text).get("path").unwrap(), ",x=y,");
        assert_eq!(parse(text).into_text("type"), text);
    }

    #[test]
    fn a_bare_key_is_a_boolean() {
        assert_eq!(
            parse("t,share,nodump,").into_text("type"),
            "t,share=on,dump=off"
        );
    }

    #[test]
    fn setting_a_key_replaces_all_its_repeats() {
        let mut options = parse("t,share=off,id=a,share=no");
        options.set("share", true);
        assert_eq!(options.into_text("type"), "t,share=on,id=a");
    }

    #[test]
    fn json_may_use_single_quotes() {
        let options = parse(r#"{'a': 'say "it\'s"', "b": "it's \"\\", 'c': false}"#);
        assert_eq!(options.get("a").unwrap(), r#"say "it's""#);
        assert_eq!(options.get("b").unwrap(), r#"it's "\"#);
        assert_eq!(options.switch("c"), Some(false));
    }
}
