//! `-readconfig` files. QEMU is given a copy of one whose objects have to change.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::IntoRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{MemfdFlags, memfd_create};

use super::Error;
use super::options::Options;

pub struct Config {
    path: PathBuf,
    text: Vec<u8>,
    pub sections: Vec<Section>,
}

/// One `[group "id"]` with its `key = "value"` lines. Groups mirror command-line options.
pub struct Section {
    pub group: String,
    /// The `id` is among them.
    pub options: Options,
    /// Where it stands in the file.
    bytes: Range<usize>,
}

impl Config {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let path = path.to_owned();
        match read_regular_file(&path) {
            Ok(text) => Ok(Self {
                sections: parse(&text),
                path,
                text,
            }),
            Err(cause) => Err(Error::UnreadableConfig { path, cause }),
        }
    }

    /// Lets `edit` replace each object. Returns the path of a copy, if it replaced any.
    pub fn edit_objects(
        self,
        mut edit: impl FnMut(Options) -> Result<Option<Options>, Error>,
    ) -> Result<Option<OsString>, Error> {
        let (mut copy, mut copied) = (Vec::new(), 0);
        for section in self.sections.into_iter().filter(|s| s.group == "object") {
            if let Some(object) = edit(section.options)? {
                copy.extend(&self.text[copied..section.bytes.start]);
                copy.extend(object_section(&object).bytes());
                copied = section.bytes.end;
            }
        }
        if copied == 0 {
            return Ok(None);
        }
        copy.extend(&self.text[copied..]);
        let path = self.path;
        keep_in_memory(&copy)
            .map(Some)
            .map_err(|cause| Error::UnreadableConfig { path, cause })
    }
}

/// Reading a pipe would leave nothing in it for QEMU.
fn read_regular_file(path: &Path) -> io::Result<Vec<u8>> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other(
            "it must be a regular file, so that it can be read twice",
        ));
    }
    fs::read(path)
}

/// Returns the path of a file with this text.
pub fn keep_in_memory(text: &[u8]) -> io::Result<OsString> {
    let mut file = File::from(memfd_create("ebb-readconfig", MemfdFlags::CLOEXEC)?);
    file.write_all(text)?;
    Ok(format!("/proc/self/fd/{}", file.into_raw_fd()).into())
}

fn object_section(object: &Options) -> String {
    let value = |key| object.get(key).unwrap_or_default();
    let keys = object.keys().into_iter().filter(|key| *key != "id");
    let lines = keys.map(|key| format!("{key} = \"{}\"\n", value(key)));
    format!("[object \"{}\"]\n{}", value("id"), String::from_iter(lines))
}

/// Skips malformed lines, which QEMU reports.
fn parse(text: &[u8]) -> Vec<Section> {
    let (mut sections, mut end) = (Vec::<Section>::new(), 0);
    for line in text.split_inclusive(|byte| *byte == b'\n') {
        let start = end;
        end += line.len();
        let line = String::from_utf8_lossy(line.trim_ascii());
        let quoted = line.split('"').nth(1);
        if let Some(header) = line.strip_prefix('[') {
            let group = header.split([']', ' ', '\t']).next().unwrap_or_default();
            sections.push(Section {
                group: group.to_owned(),
                options: Options::Pairs(Vec::from_iter(quoted.map(|id| ("id".into(), id.into())))),
                bytes: start..end,
            });
        } else if let (Some(section), Some((key, _))) = (sections.last_mut(), line.split_once('='))
            && !line.starts_with('#')
        {
            section.options.set(key.trim(), quoted.unwrap_or_default());
            section.bytes.end = end;
        }
    }
    sections
}
