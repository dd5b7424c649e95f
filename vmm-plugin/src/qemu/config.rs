//! `-readconfig` files, which Ebb can read but not rewrite.

use std::path::Path;
use std::{fs, io};

use super::Error;
use super::backend::TYPE_PREFIX;
use super::options::Options;

/// One `[group "id"]` with its `key = "value"` lines. Groups mirror command-line options.
pub struct Section {
    pub group: String,
    pub options: Options,
}

impl Section {
    fn defines_memory(&self) -> bool {
        let keys = self.options.keys();
        match self.group.as_str() {
            "memory" => !keys.is_empty(),
            "machine" => keys.iter().any(|key| {
                matches!(*key, "memory-backend" | "memory_backend") || key.starts_with("memory.")
            }),
            "object" => self
                .options
                .get("qom-type")
                .is_some_and(|kind| kind.starts_with(TYPE_PREFIX)),
            _ => false,
        }
    }
}

/// The sections of a file, unless one of them defines memory.
pub fn read(path: &Path) -> Result<Vec<Section>, Error> {
    let path = path.to_owned();
    let sections = match read_regular_file(&path) {
        Ok(bytes) => parse(&String::from_utf8_lossy(&bytes)),
        Err(cause) => return Err(Error::UnreadableConfig { path, cause }),
    };
    match sections.iter().find(|section| section.defines_memory()) {
        Some(Section { group, .. }) => Err(Error::ConfigDefinesMemory {
            path,
            group: group.clone(),
        }),
        None => Ok(sections),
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

/// Skips malformed lines, which QEMU reports.
fn parse(text: &str) -> Vec<Section> {
    let mut sections = Vec::new();
    for line in text
        .lines()
        .map(str::trim)
        .filter(|line| !line.starts_with('#'))
    {
        if let Some(header) = line.strip_prefix('[') {
            let group = header
                .split([']', ' ', '\t'])
                .next()
                .unwrap_or_default()
                .to_owned();
            sections.push(Section {
                group,
                options: Options::Pairs(Vec::new()),
            });
        } else if let (Some(section), Some((key, quoted))) =
            (sections.last_mut(), line.split_once('='))
        {
            section
                .options
                .set(key.trim(), quoted.split('"').nth(1).unwrap_or_default());
        }
    }
    sections
}
